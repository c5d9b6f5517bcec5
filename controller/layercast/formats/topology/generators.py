"""Seeded random networks, named like `waxman:400`."""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations
from math import dist, exp, sqrt
from random import Random

from layercast.formats.topology.foreign import Edge, Graph, Node
from layercast.model.units import MEGABIT

Point = tuple[float, float]


def hierarchical_waxman(size: int, random: Random) -> Graph:
    """Return the three-level network of Wen et al. (LVMSR, section 6).

    The paper's 400 nodes lie on 10 x 10 grids, and other sizes keep that density. The paper does
    not give the share of nodes in dense grids or the spread of free bandwidth. Here a dense grid
    holds eight times as many routers as a sparse one, and each direction has 10% to 100% of its
    link free.
    """
    graph = Graph(f"waxman:{size}")
    points: list[Point] = []

    def add(point: Point) -> int:
        graph.nodes[f"s{len(points) + 1}"] = Node(f"s{len(points) + 1}")
        points.append(point)
        return len(points) - 1

    def link(a: int, b: int, costs: tuple[int, int], speed_bps: float = 10 * MEGABIT) -> None:
        there, back = (round(speed_bps * random.uniform(0.1, 1), -3) for _ in range(2))
        delay_s, cost = dist(points[a], points[b]) / 1e3, random.randint(*costs)
        graph.edges.append(Edge(f"s{a + 1}", f"s{b + 1}", "", there, delay_s, cost, back_bps=back))

    def mesh(nodes: list[int], costs: tuple[int, int], density: float, reach: float) -> None:
        for a, b in combinations(nodes, 2):
            if random.random() < density * exp(-dist(points[a], points[b]) / reach):
                link(a, b, costs)

    side = 2 * max(1, round(5 * sqrt(size / 400)))
    wide = [add((side * x, side * y)) for x in (2.5, 7.5) for y in (2.5, 7.5)]
    for a, b in combinations(wide, 2):
        link(a, b, (50, 70), 100 * MEGABIT)
    grids = [(x, y) for x in range(side) for y in range(side)]
    dense = set(random.sample(grids, len(grids) // 5))
    area_of = {g: (*g, 1) if g in dense else (g[0] & ~1, g[1] & ~1, 2) for g in grids}
    centres = {
        (x, y, span): add((10 * x + 5 * span, 10 * y + 5 * span))
        for x, y, span in dict.fromkeys(area_of.values())
    }
    regions = defaultdict(list)
    for centre in centres.values():
        nearest = min(wide, key=lambda node: dist(points[node], points[centre]))
        link(nearest, centre, (10, 30))
        regions[nearest].append(centre)
    for region in regions.values():
        mesh(region, (10, 30), 10, 0.1 * 25 * sqrt(2))
    areas = defaultdict(list)
    weights = [8 if grid in dense else 1 for grid in grids]
    for x, y in random.choices(grids, weights, k=max(0, size - len(points))):
        router = add((10 * (x + random.random()), 10 * (y + random.random())))
        link(centres[area_of[x, y]], router, (1, 11))
        areas[area_of[x, y]].append(router)
    for routers in areas.values():
        mesh(routers, (1, 11), 0.7, 0.2 * 20 * sqrt(2) * 2)
    return graph


def brite_waxman(size: int, random: Random) -> Graph:
    """Return BRITE's Waxman model with Gopinathan and Li's capacities and costs (section 3.3)."""
    graph = Graph(f"brite:{size}")
    points: list[Point] = []
    for new in range(size):
        graph.nodes[f"s{new + 1}"] = Node(f"s{new + 1}")
        point = (random.uniform(0, 1000), random.uniform(0, 1000))
        pull = [exp(-dist(point, old) / (0.2 * 1000 * sqrt(2))) for old in points]
        for _ in range(min(2, new)):
            old = random.choices(range(new), pull)[0]
            pull[old] = 0
            capacity_bps, cost = random.randint(5, 20) * MEGABIT, random.randint(20, 40)
            delay_s = dist(point, points[old]) / 200_000
            graph.edges.append(Edge(f"s{old + 1}", f"s{new + 1}", "", capacity_bps, delay_s, cost))
        points.append(point)
    return graph


def fat_tree(ports: int, _: Random) -> Graph:
    """Return the k-ary fat tree, with a host at each edge switch."""
    half = ports // 2
    graph = Graph(f"fattree:{ports}")
    edge_switches = [f"e{pod}.{i}" for pod in range(2 * half) for i in range(half)]
    pairs = [
        pair
        for pod in range(2 * half)
        for i in range(half)
        for j in range(half)
        for pair in ((f"e{pod}.{i}", f"a{pod}.{j}"), (f"a{pod}.{i}", f"c{i}.{j}"))
    ]
    graph.nodes = {name: Node(name) for pair in pairs for name in pair}
    graph.edges = [Edge(low, high, "", 10 * MEGABIT, 1e-4) for low, high in pairs]
    graph.terminals = edge_switches
    if ports % 2:
        graph.notes.append(
            f"a fat tree's switches have an even number of ports, so this is fattree:{2 * half}"
        )
    return graph


# name -> generator, smallest and largest size
GENERATORS: dict[str, tuple[Callable[[int, Random], Graph], int, int]] = {
    "waxman": (hierarchical_waxman, 10, 20_000),
    "brite": (brite_waxman, 2, 5_000),
    "fattree": (fat_tree, 2, 48),
}
