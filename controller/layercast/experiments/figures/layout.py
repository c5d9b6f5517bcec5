"""Where a drawn network's switches and hosts go."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import dist
from statistics import median
from typing import Any

import networkx as nx
import numpy as np

from layercast.model.errors import InputError

Ends = tuple[str, str]
Positions = dict[str, Any]

_ANGLES = np.linspace(0, 2 * np.pi, 36, endpoint=False)
_DIRECTIONS = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
_REACHES = 1.0, 1.5  # of a host's usual distance from its switch
_MOST_OBSTACLES = 160


def layout(
    links: Sequence[Ends], in_trees: set[Ends], hosts: set[str], pos: Mapping | None
) -> Positions:
    """Place the switches, as `pos` says if it is given, and each other host beside its switch."""
    trunks = [ends for ends in links if hosts.isdisjoint(ends)]
    switches = list(dict.fromkeys(node for ends in links for node in ends if node not in hosts))
    given = _spread(switches, trunks, in_trees) if pos is None else pos
    at = {str(node): np.asarray(point, float) for node, point in given.items()}
    if missing := next((switch for switch in switches if switch not in at), None):
        raise InputError(f"pos: has no position for '{missing}'")
    waiting: dict[str, list[str]] = defaultdict(list)
    for switch, host in links:
        if host in hosts and host not in at:
            waiting[switch].append(host)
    lengths = [dist(at[a], at[b]) for a, b in in_trees.intersection(trunks) or trunks]
    radius = 0.36 * median(lengths or [1.0]) or 1.0
    lines = [(at[a], at[b]) for a, b in links if a in at and b in at]
    obstacles = np.reshape(lines + [(at[switch],) * 2 for switch in switches], (-1, 2, 2))
    for switch, attached in waiting.items():
        for host in attached:
            at[host] = _free_place(at[switch], radius, obstacles)
            obstacles = np.vstack([obstacles, [(at[switch], at[host])]])
    return {node: at[node] for ends in links for node in ends}


def _spread(switches: Sequence[str], trunks: Sequence[Ends], in_trees: set[Ends]) -> Mapping:
    graph = nx.Graph()
    graph.add_nodes_from(switches)
    # In a dense network, the trees untangle only if the links that they do not take may be longer.
    graph.add_edges_from(trunks, length=min(max(len(trunks) / 2 / (len(switches) or 1), 1), 3))
    graph.add_edges_from((ends for ends in trunks if ends in in_trees), length=1)
    if 1 < len(graph) <= 400 and nx.is_connected(graph):
        return nx.kamada_kawai_layout(graph, weight="length")
    return nx.spring_layout(graph, seed=1, iterations=30)


def _free_place(switch: Any, radius: float, obstacles: Any) -> Any:
    """Return the place near a switch that keeps a host, and its link, farthest from all lines."""
    nearest = np.argsort(_distances(switch[None], obstacles)[0])[:_MOST_OBSTACLES]
    offsets = np.vstack([reach * radius * _DIRECTIONS for reach in _REACHES])
    at_the_end, halfway = (
        _distances(switch + part * offsets, obstacles[nearest]).min(axis=1) for part in (1, 0.5)
    )
    clearance = np.minimum(at_the_end, 2 * halfway) / np.linalg.norm(offsets, axis=1) ** 0.9
    clearance[offsets[:, 1] < -2 * abs(offsets[:, 0])] *= 0.6  # The switch's name stands there.
    return switch + offsets[clearance.argmax()]


def _distances(points: Any, lines: Any) -> Any:
    """Return the distance from each point to each line segment."""
    starts, spans = lines[:, 0], lines[:, 1] - lines[:, 0]
    towards = points[:, None] - starts
    along = (towards * spans).sum(axis=2) / np.maximum((spans**2).sum(axis=1), 1e-300)
    return np.linalg.norm(towards - np.clip(along, 0, 1)[..., None] * spans, axis=2)
