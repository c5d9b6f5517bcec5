"""Handing a bridge to a controller and taking it back, on the switch's own machine."""
