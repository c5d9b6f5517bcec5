"""Isolated rates, sharing between sessions, and the partition of receivers into layers."""
