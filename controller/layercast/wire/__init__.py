"""Building and parsing packets. A parser returns None for what it does not understand."""
