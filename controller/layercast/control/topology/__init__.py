"""The switches, the links between them, and the links' capacities and delays."""
