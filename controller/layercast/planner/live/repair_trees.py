"""Repair trees: the branches of each layer's tree that lead to the receivers that lose packets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.planner.live.session_state import SessionState
from layercast.planner.loss_repair import MARGIN, repair_share
from layercast.planner.routing.tree import Tree

_PACKET_BITS = 12e3
_BLOCK_PACKETS = 4.0, 64.0  # the fewest and the most that are reckoned with
_LEAST_BPS = 3 * _PACKET_BITS
_LEAST_SHARE = 0.01  # of a layer; less room is of no use
_LIKE_ROOM = 0.9  # A host with this share of the last one's room is no worse off.


class RepairTree(NamedTuple):
    """Where one layer's repair packets go, and how many of them may."""

    layer: int
    tree: Tree
    rate_bps: float
    hosts: frozenset[str]


class _Branch(NamedTuple):
    """The way by which a layer reaches one host, and the capacity that is left on it."""

    room_bps: float
    host: str
    carrier: Tree
    path: Sequence[Arc]


def repair_trees(
    state: SessionState, losses: Mapping[str, float], spare_bps: Callable[[Arc], float]
) -> Iterator[RepairTree]:
    """Yield the trees for these hosts, the base layer's first.

    Each tree keeps within `spare_bps`, which should count those that have been yielded before.
    """
    for layer, layer_bps in enumerate(state.rates_bps):
        tree, hosts, rate_bps, needed_bps = None, set(), inf, _LEAST_SHARE * layer_bps
        for room_bps, host, carrier, path in _roomiest_first(state, layer, losses, spare_bps):
            # All hosts get the same packets, so one without room would hold up the others' repair.
            if room_bps < (min(needed_bps, _LIKE_ROOM * rate_bps) if tree else needed_bps):
                break
            tree = tree or Tree(carrier.network, carrier.root)
            joined = max(at for at, arc in enumerate(path) if arc.tail in tree)
            tree.graft(arc for arc in path[joined:] if arc.head not in tree)
            hosts.add(host)
            rate_bps, needed_bps = room_bps, max(needed_bps, MARGIN * losses[host] * layer_bps)
        if tree:
            fewest, most = _BLOCK_PACKETS
            packets = layer_bps * state.session.audience.latency_s / 2 / _PACKET_BITS
            share = repair_share([losses[host] for host in hosts], min(max(packets, fewest), most))
            wanted_bps = max(share * layer_bps, _LEAST_BPS)
            yield RepairTree(layer, tree, round(min(rate_bps, wanted_bps)), frozenset(hosts))


def _roomiest_first(
    state: SessionState, layer: int, hosts: Iterable[str], spare_bps: Callable[[Arc], float]
) -> list[_Branch]:
    carriers = [t for (k, _), t in state.trees.items() if k == layer and t.root == state.source]
    branches = []
    for member in (r.member for r in map(state.receivers.get, hosts) if r and layer in r.layers):
        if carrier := next((tree for tree in carriers if member.node in tree.parent), None):
            path = carrier.path_to(member.node)
            branches.append(_Branch(min(map(spare_bps, path)), member.host, carrier, path))
    return sorted(branches, key=lambda branch: branch[:2], reverse=True)
