"""The controller's logic: events and the time go in, and OpenFlow messages come out.

Start reading at `controller`, which wires together the parts in the subpackages.
"""
