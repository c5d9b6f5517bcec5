"""Ready topologies, usable by name."""
