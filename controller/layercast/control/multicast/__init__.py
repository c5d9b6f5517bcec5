"""From the members of each session to its installed trees, and plain multicast groups."""
