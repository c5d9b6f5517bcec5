"""The live plan, which a running controller edits between two plans. Start at `plan`."""
