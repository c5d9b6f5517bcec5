"""Figures of partitions, plans, sweeps and recordings. They need the extra `plot`."""
