"""What is wrong now, each with its likely cause. `checks` lists where to look."""
