"""Trees as OpenFlow 1.3 entries, and safe steps from one set of entries to the next."""
