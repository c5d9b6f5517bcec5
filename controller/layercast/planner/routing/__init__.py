"""The methods that build one multicast tree for one layer."""
