"""Sharing the links between the sessions, and choosing paths by load. Start at `shares`."""
