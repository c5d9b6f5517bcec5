"""The simulation: the real controller among model switches and hosts, on a simulated clock."""
