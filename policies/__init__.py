"""Ready policy and events files, usable by name."""
