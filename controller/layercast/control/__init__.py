"""The controller's logic: events and the time in, OpenFlow messages out."""
