"""Rates, routing and coding composed into a Plan, and changes to a plan in force."""
