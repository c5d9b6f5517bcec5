"""A plan as users see it: its JSON, each receiver's reason, and the common bound."""
