"""Frozen values that every other package speaks in: network, session, plan."""
