"""Topology, policy, events and rate files in. Text such as "10M" ends here."""
