"""The repair of lost packets, at a sender and at a receiver."""
