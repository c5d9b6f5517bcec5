"""Network coding: the flow programs, layer sizes, sub-streams and the codec."""
