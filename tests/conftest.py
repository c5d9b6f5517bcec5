import os

import pytest
from hypothesis import settings

from harness.simulation import Simulation
from layercast.lab.isolation import lab_obstacle

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and (obstacle := lab_obstacle()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)


@pytest.fixture
def campus():
    return Simulation("campus", "fixed")


@pytest.fixture
def ring():
    return Simulation("ring", layer_rates="1M,2M")
