"""What the tests are built from: models, oracles and random networks."""
