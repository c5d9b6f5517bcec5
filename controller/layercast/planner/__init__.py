"""The planner, which composes rates, routing and coding into a plan, and the live plan."""
