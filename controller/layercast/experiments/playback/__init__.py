"""What the lab and the simulation share: playing the events, measuring, and recording."""
