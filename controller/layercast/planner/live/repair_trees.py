"""Repair trees: the branches of each layer's tree that lead to the receivers that lose packets."""

from collections.abc import Callable, Iterator, Mapping
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.planner.live.session_state import SessionState
from layercast.planner.loss_repair import SHARES, repair_share
from layercast.planner.routing.tree import Tree

_PACKET_BITS = 12e3
_BLOCK_PACKETS = 4.0, 64.0  # the fewest and the most that are reckoned with
_LEAST_BPS = 3 * _PACKET_BITS


class RepairTree(NamedTuple):
    """Where one layer's repair packets go, and how many of them may."""

    layer: int
    tree: Tree
    rate_bps: float
    hosts: frozenset[str]


def repair_trees(
    state: SessionState, losses: Mapping[str, float], spare_bps: Callable[[Arc], float]
) -> Iterator[RepairTree]:
    """Yield the trees for these hosts, the base layer's first.

    Each tree keeps within `spare_bps`, which should count those that have been yielded before.
    """
    for layer, layer_bps in enumerate(state.rates_bps):
        members = (r.member for r in map(state.receivers.get, losses) if r and layer in r.layers)
        carriers = [t for (k, _), t in state.trees.items() if k == layer and t.root == state.source]
        tree, hosts, rate_bps = None, set(), inf
        for member in members:
            carrier = next((t for t in carriers if member.node in t.parent), None)
            path = carrier.path_to(member.node) if carrier else ()
            room_bps = min(map(spare_bps, path), default=0.0)
            # A host without room would hold up the others' repair, unless a plan will make some.
            needed = 0.0 if state.has_adjustable_rates else losses[member.host] / 2
            if carrier and room_bps >= max(needed, SHARES[0] / 4) * layer_bps:
                tree = tree or Tree(carrier.network, carrier.root)
                joined = max(at for at, arc in enumerate(path) if arc.tail in tree)
                tree.graft(arc for arc in path[joined:] if arc.head not in tree)
                hosts.add(member.host)
                rate_bps = min(rate_bps, room_bps)
        if tree:
            fewest, most = _BLOCK_PACKETS
            packets = layer_bps * state.session.audience.latency_s / 2 / _PACKET_BITS
            share = repair_share([losses[host] for host in hosts], min(max(packets, fewest), most))
            wanted_bps = max(share * layer_bps, _LEAST_BPS)
            yield RepairTree(layer, tree, round(min(rate_bps, wanted_bps)), frozenset(hosts))
