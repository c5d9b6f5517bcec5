"""Sweeps: planning with several methods and settings over several seeds, and the results."""
