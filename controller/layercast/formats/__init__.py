"""The readers of topology, policy, events and rate files. Only they see text such as "10M"."""
