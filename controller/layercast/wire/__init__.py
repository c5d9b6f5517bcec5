"""Packets as bytes and back. A parser returns None for what it does not understand."""
