"""One tree per layer."""
