"""The planner, which turns a network and its sessions into a plan. Start at `compose`."""
