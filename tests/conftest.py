import gc
import os
import shutil
import signal

import pytest
from hypothesis import settings

from harness.simulation import Simulation
from layercast.experiments.lab.namespaces import has_netem, lab_obstacle, run_in_namespaces

collect_ignore = ["harness/guest_app.py"]  # only the controller can import it

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Keep the collector from scanning all that is imported, again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def obstacles(item):
    if item.get_closest_marker("lab") and os.geteuid():
        yield "the lab tests need root"
    if item.get_closest_marker("lab") and (obstacle := lab_obstacle()):
        yield obstacle
    if item.get_closest_marker("netem") and not run_in_namespaces(has_netem):
        yield "this kernel has no netem; `scripts/test --kernel` brings one that has"
    for marker in item.iter_markers("needs"):
        yield from (f"{name} is not installed" for name in marker.args if not shutil.which(name))


def pytest_runtest_setup(item):
    for obstacle in obstacles(item):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)


@pytest.fixture(autouse=True, scope="session")
def private_folders(tmp_path_factory):
    """Keeps runs and state out of the user's folders. Matplotlib's list of fonts may stay there."""
    os.environ.setdefault("MPLCONFIGDIR", os.path.expanduser("~/.cache/matplotlib"))
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["STATE_DIRECTORY"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def campus():
    return Simulation("campus", "fixed")


@pytest.fixture
def ring():
    return Simulation("ring", layer_rates="1M,2M")
