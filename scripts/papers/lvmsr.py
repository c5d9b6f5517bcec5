"""Wen, Mukherjee, Chan and Ghosal: LVMSR (2003), section 6."""

from functools import cache
from random import Random
from statistics import fmean

from figures import print_table
from layercast import plan
from layercast.formats.topology.native import native_document
from layercast.formats.topology.reading import read_topology

SEEDS = range(1, 6)


@cache
def network(seed):
    return native_document(read_topology("waxman:400", seed=seed))


def session(seed, receivers, delay_ms, routing="lvmsr", single_stream=False):
    """Two layers of 1 Mb/s; half the receivers want only the first.

    As single streams, those get a stream of 1 Mb/s and the others a separate one of 2 Mb/s.
    """
    source, *hosts = Random(seed).sample(list(network(seed)["hosts"]), receivers + 1)
    keys = {
        "name": "tv",
        "source": source,
        "receivers": {host: {"max_layers": 1} for host in hosts[::2]},
    }
    keys |= (
        {"mode": "replicated", "layer_rates": "1M,2M"}
        if single_stream
        else {"layer_rates": "1M,1M"}
    )
    document = plan(
        network(seed),
        {"sessions": [keys]},
        receivers=hosts,
        routing=routing,
        max_delay=f"{delay_ms}ms",
        headroom=0,
    )
    costs = {(link["id"], link["from"]): link["cost"] for link in document["links"]}
    planned = document["sessions"][0]
    by_layer = [
        sum(costs[k["id"], k["from"]] for k in layer["links"]) for layer in planned["layers"]
    ]
    return planned | {"by_layer": by_layer}


def mean(key, *arguments, **keywords):
    return fmean(session(seed, *arguments, **keywords)[key] for seed in SEEDS)


def the_network():
    links = [[link for link in network(seed)["links"] if link["cost"]] for seed in SEEDS]
    yield "links", 1182, fmean(map(len, links))
    yield "mean cost", 7.25, fmean(link["cost"] for listed in links for link in listed)
    yield (
        "mean delay (ms)",
        7.55,
        fmean(1e3 * float(link["delay"][:-1]) for listed in links for link in listed),
    )


def by_delay():
    for delay_ms in (110, 130, 150, 200, 300):
        yield (
            delay_ms,
            *(mean(key, 50, delay_ms) for key in ("satisfaction", "cost", "jitter_ms")),
            *(mean("cost", 50, delay_ms, routing) for routing in ("steiner", "shortest")),
        )


def by_group_size():
    for receivers in (10, 20, 50, 100):
        runs = [session(seed, receivers, 150) for seed in SEEDS]
        holders = [[sum(r["layers"] > k for r in run["receivers"]) for k in (0, 1)] for run in runs]
        layers = [
            fmean(run["by_layer"][k] / held[k] for run, held in zip(runs, holders, strict=True))
            for k in (0, 1)
        ]
        yield (
            receivers,
            *layers,
            fmean(run["traffic_cost"] / (run["throughput_bps"] / 1e6) for run in runs),
        )


def against_single_streams():
    for delay_ms in (130, 150, 200):
        layered, single = (
            mean("traffic_cost", 100, delay_ms, single_stream=flag) for flag in (False, True)
        )
        yield delay_ms, layered, single, 100 * (1 - layered / single)


print_table("LVMSR: the network", ["", "paper", "ours"], the_network())
print_table(
    "LVMSR, figure 14: 50 receivers",
    ["bound (ms)", "satisfaction", "cost", "jitter (ms)", "cost by steiner", "by shortest"],
    by_delay(),
)
print_table(
    "LVMSR, figure 15: cost per receiver and Mb/s",
    ["receivers", "layer 1", "layer 2", "both"],
    by_group_size(),
)
print_table(
    "LVMSR, figure 16: 100 receivers",
    ["bound (ms)", "layered", "single streams", "% saved"],
    against_single_streams(),
)
