"""Receivers that choose their layers themselves, on a network that sends whatever they join."""
