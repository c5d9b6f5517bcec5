"""The readers of topology files and the generators of networks. Start at `reading`."""
