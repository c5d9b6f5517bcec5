"""What the multicast routers are sent, and what the controller asks them for."""
