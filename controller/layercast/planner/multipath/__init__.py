"""Choosing layer rates and trees together, so that a session's layers can take different paths."""
