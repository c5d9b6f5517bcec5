"""Network coding: the flow programs, layer sizes, substreams and the codec."""
