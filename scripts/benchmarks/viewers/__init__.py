"""The parts of `scripts/bench video` that score viewers on real switches, in hard conditions."""
