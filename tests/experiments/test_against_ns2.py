"""RLM against the example that comes with ns-2, in Debian's `ns2-examples`."""

import csv
import re
import subprocess
from itertools import accumulate, pairwise
from pathlib import Path
from statistics import fmean

import pytest

from layercast.experiments.playback.preparing import prepared
from layercast.experiments.playback.recorder import Recorder
from layercast.experiments.plugins import Plugins
from layercast.experiments.scenario import load_scenario
from layercast.experiments.simulation.simulated import Options
from layercast.experiments.simulation.simulating import run_simulation
from layercast.formats.value import Value
from layercast.hosts.adaptation.rlm import Tuning, rlm

pytestmark = pytest.mark.needs("ns")

EXAMPLE = Path("/usr/share/doc/ns2/examples/tcl/ex/test-rlm.tcl")
# The example's network, layers and timers. Its receivers are the nodes 2, 4 and 6.
LINKS = {(0, 1): 1000, (1, 2): 100, (1, 3): 1000, (3, 4): 250, (3, 5): 1000, (5, 6): 50}
RECEIVERS = 2, 4, 6
RATES_BPS = [32e3 * 2**layer for layer in range(7)]
TUNING = Tuning(5, 60, 5, 2, 0.25)
QUEUE_BYTES, SECONDS = 15_000, 500


def in_ns2(folder):
    """Returns each receiver's changes, as times since its start and numbers of layers."""
    log = subprocess.run(["ns", EXAMPLE], cwd=folder, capture_output=True, text=True, check=True)
    changes = {node: [] for node in RECEIVERS}
    for at, node, kind in re.findall(r"(\S+) node (\d) layer .*?(ADD|DRP)-LAYER", log.stderr):
        earlier = changes[int(node)]
        earlier.append((float(at), (earlier[-1][1] if earlier else 0) + (-1, 1)[kind == "ADD"]))
    return {node: [(at - c[0][0], k) for at, k in c] for node, c in changes.items()}


def simulated(folder, seed):
    def with_the_timers_of_ns2(viewer):
        return rlm(viewer, TUNING)

    links = [
        {"between": [f"s{a}", f"s{b}"], "capacity": f"{kbps}k", "delay": "200ms"}
        for (a, b), kbps in LINKS.items()
    ]
    links += [{"between": [f"s{n}", f"h{n}"], "capacity": "100M"} for n in (0, *RECEIVERS)]
    topology, plugins = {"hosts": [f"h{n}" for n in (0, *RECEIVERS)], "links": links}, Plugins(())
    settings = {"scheme": with_the_timers_of_ns2, "layer_rates": RATES_BPS, "dscp": [0] * 7}
    values = Value.of(plugins.with_names(settings), "test").mapping()
    ready = prepared(load_scenario(topology, None, None, values, seed, plugins.methods), 1)
    options = Options(recorder=Recorder(folder, ready, {}, []), least_queue_bytes=QUEUE_BYTES)
    run_simulation(ready, options, SECONDS)
    with open(folder / "receivers.csv") as file:
        rows = list(csv.DictReader(file))
    return {
        node: [(float(r["time_s"]), int(r["layers"])) for r in rows if r["host"] == f"h{node}"]
        for node in RECEIVERS
    }


def summary(changes):
    """The usual number of layers, its share of the time, the mean rate, and the layers dropped."""
    steps = list(pairwise([*(c for c in changes if c[0] < SECONDS), (SECONDS, 8)]))
    held_s = [sum(end - at for (at, k), (end, _) in steps if k == n) for n in range(8)]
    mean_bps = sum(map(float.__mul__, accumulate([0.0, *RATES_BPS]), held_s)) / SECONDS
    drops = sum(after < before for (_, before), (_, after) in steps)
    return held_s.index(max(held_s)), max(held_s) / SECONDS, mean_bps, drops


def test_receivers_find_the_same_layers_as_in_ns2_and_experiment_about_as_often(tmp_path):
    theirs, ours = in_ns2(tmp_path), [simulated(tmp_path / str(seed), seed) for seed in (1, 2)]
    for node, fitting in zip(RECEIVERS, (2, 3, 1), strict=True):
        usual, share, mean_bps, drops = summary(theirs[node])
        usuals, *others = zip(*(summary(run[node]) for run in ours), strict=True)
        assert {usual, *usuals} == {fitting}
        assert fmean(others[0]) == pytest.approx(share, abs=0.1)
        assert fmean(others[1]) == pytest.approx(mean_bps, rel=0.1)
        assert drops / 2 <= fmean(others[2]) <= 2 * drops
