"""The kinds of session, each with the planning that is particular to it. Start at `layered`."""
