"""The hosts at the edge of the network: who they are, and what they ask for."""
