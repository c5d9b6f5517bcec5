"""The controller's logic: events and the time go in, and OpenFlow messages come out.

Start at `controller`. Each subpackage is one subject, and its module `subject` shows its parts.
"""
