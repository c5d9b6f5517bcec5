"""Tree quality on SteinLib files, and LVMSR's speed against NetworkX.

FOLDER holds .stp files, and either an optima.csv with the columns `name` and `optimum`, or a
bounds.csv with `name` and `upper`, the best known cost. Without a folder, seeded instances are
drawn, and judged against a lower bound.
"""

import csv
import sys
from collections import defaultdict
from dataclasses import replace
from math import inf
from pathlib import Path
from random import Random
from statistics import fmean, median

import networkx as nx

from figures import fastest_s, print_table, resident_mb
from layercast import plan
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario
from layercast.formats.topology.native import parse_native
from layercast.formats.value import Value
from layercast.planner.compose import compose
from layercast.planner.live.plan import LivePlan
from layercast.planner.routing.dual_ascent import dual_ascent
from layercast.planner.routing.instance import instance_of
from layercast.planner.routing.lvmsr import lvmsr
from layercast.planner.routing.tree import Demand

LAYERS = 4


def as_networkx(network):
    graph = nx.Graph()
    for arc, link in network.links.items():
        if network.host_set.isdisjoint((arc.tail, arc.head)):
            graph.add_edge(arc.tail, arc.head, weight=link.cost)
    return graph


def networkx_cost(graph, terminals):
    return nx.approximation.steiner_tree(graph, terminals).size("weight")


def published(folder):
    """Instances with proved optima are grouped into their sets, and the others listed singly."""
    is_proved = (folder / "optima.csv").exists()
    name, column = ("optima.csv", "optimum") if is_proved else ("bounds.csv", "upper")
    with open(folder / name, newline="") as file:
        costs = {row["name"].lower(): float(row[column]) for row in csv.DictReader(file)}
    for path in sorted(folder.glob("*.stp")):
        if path.stem.lower() in costs:
            label = path.stem.rstrip("0123456789").upper() if is_proved else path.stem
            yield label, path, costs[path.stem.lower()]


def drawn():
    """Larger than sets B and C, and with other weights."""
    random = Random(7)
    weights = {
        "1 to 10": lambda *_: random.randint(1, 10),
        "1 to 1,000": lambda *_: random.randint(1, 1000),
        "incidence": lambda ends: round(random.gauss(100 + 100 * ends, 5)),
    }
    for label, weight in weights.items():
        for nodes, edges, terminals in ((1000, 2000, 10), (1000, 5000, 167), (2500, 5000, 417)):
            chosen = random.sample(range(nodes), terminals)
            pairs = {(random.randrange(n), n) for n in range(1, nodes)}
            pairs |= {tuple(sorted(random.sample(range(nodes), 2))) for _ in range(edges - nodes)}
            links = [
                {"between": [a, b], "cost": weight((a in chosen) + (b in chosen))}
                for a, b in sorted(pairs)
            ]
            links += [{"between": [f"h{n}", n], "cost": 0} for n in chosen]
            topology = {"hosts": [f"h{n}" for n in chosen], "links": links}
            yield (
                f"weights {label}",
                topology,
                lower_bound(parse_native(Value.of(topology, label)).network),
            )


def lower_bound(network):
    demand = Demand(
        network, network.hosts[0], dict.fromkeys(network.hosts[1:], inf), lambda _: True
    )
    instance = instance_of(demand, lvmsr(demand), inf)
    roots = list(instance.bounds_s)[:10]
    return max(
        dual_ascent(instance, instance.predecessors, root, list(instance.bounds_s), Random(1))[0]
        for root in roots
    )


def quality(instances):
    by_set = defaultdict(list)
    for label, topology, optimum in instances:
        ours, plain = (plan(topology, routing=routing) for routing in ("steiner", "lvmsr"))
        network = load_scenario(topology).topology.network
        theirs = networkx_cost(as_networkx(network), list(network.switch_of.values()))
        costs = ours["sessions"][0]["cost"], plain["sessions"][0]["cost"], theirs
        by_set[label].append(
            (*(100 * (cost / optimum - 1) for cost in costs), ours["plan_seconds"])
        )
    for label, results in by_set.items():
        *gaps, seconds = zip(*results, strict=True)
        yield label, len(results), *map(fmean, gaps), max(seconds)


def lvmsr_scenario(nodes, bound_ms):
    """`bound_ms` is the delay bound at 400 nodes. It grows with the plane that they lie on."""
    settings = {"routing": "lvmsr", "layer_rates": ["1M"] * LAYERS, "receivers": nodes // 4}
    if bound_ms:
        settings["max_delay"] = f"{bound_ms * (nodes / 400) ** 0.5:.0f}ms"
    return load_scenario(f"waxman:{nodes}", settings=Value.of(settings, "bench").mapping())


def plans_s(*scenarios):
    """The scenarios take turns, so that a slow spell of the machine affects them alike."""
    rounds = [[plan_scenario(scenario)["plan_seconds"] for scenario in scenarios] for _ in range(9)]
    return map(min, zip(*rounds, strict=True))


def join_and_networkx_s(problem):
    network, members = problem.network, problem.members["tv"]
    graph, terminals = as_networkx(network), [network.switch_of[m.node] for m in members]
    live = LivePlan(network, problem.policy.headroom)
    live.open(problem.policy.sessions[0], problem.sources["tv"])
    for member in members[20:]:
        live.join("tv", member)
    live.adopt(compose(replace(problem, members={"tv": members[20:]})).sessions)
    join_s = median(fastest_s(lambda m=member: live.join("tv", m), 1) for member in members[:20])
    return join_s, fastest_s(lambda: networkx_cost(graph, terminals))


def speed():
    scenario = lvmsr_scenario(400, 110)
    (full_s,), (join_s, networkx_s) = plans_s(scenario), join_and_networkx_s(scenario.problem())
    layer_s = full_s / LAYERS
    yield "400 nodes: lvmsr per layer / steiner_tree", layer_s, networkx_s, layer_s / networkx_s
    yield "one join / a full plan", join_s, full_s, join_s / full_s
    for bound_ms in (70, 110, 160, None):
        large_s, small_s = plans_s(*(lvmsr_scenario(nodes, bound_ms) for nodes in (4000, 400)))
        bound = f"a bound of {bound_ms} ms at 400" if bound_ms else "no delay bound"
        yield f"4,000 / 400 nodes, {bound}", large_s, small_s, large_s / small_s


print_table("LVMSR's speed", ["ratio", "seconds", "seconds", "value"], speed())
print(f"\nPeak memory: {resident_mb(field='VmHWM'):.0f} MB")
columns = ["set", "instances", "steiner", "lvmsr", "NetworkX", "slowest (s)"]
if sys.argv[1:]:
    print_table("Mean % above the best known", columns, quality(published(Path(sys.argv[1]))))
else:
    print_table("Mean % above a lower bound", columns, quality(drawn()))
