"""The network, the sessions and the plan as frozen values, and the clock."""
