import os
import signal

import pytest
from hypothesis import settings

from harness.simulation import Simulation
from layercast.lab.namespaces import lab_obstacle

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and (obstacle := lab_obstacle()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)


@pytest.fixture
def campus():
    return Simulation("campus", "fixed")


@pytest.fixture
def ring():
    return Simulation("ring", layer_rates="1M,2M")
