"""Trees as OpenFlow 1.3 entries, and safe ways to change them while packets flow."""
