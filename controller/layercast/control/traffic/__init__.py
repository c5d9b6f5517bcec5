"""What each link and stream really carries and loses, and the capacities that follow."""
