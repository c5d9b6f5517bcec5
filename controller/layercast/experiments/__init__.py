"""Experiments: scenarios and plugins, offline plans, sweeps, figures and the lab."""
