"""Feeds: a session's layers for multicast routers, on the capacity that all receivers leave.

A router does not say what it wants, so it cannot count as a receiver. The planner never sees it,
and so no layer rate depends on it. Its branches are added to a copy of the live plan's trees.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.plan import IsolatedRate, Layer, Receiver, Substream
from layercast.model.session import Member
from layercast.planner.live.admission import admit, first_rates_bps
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.live.session_state import SessionState


class _Leftover(LinkLoads):
    """The load of all feeds. Its limit on each arc is the capacity that the live plan leaves."""

    def __init__(self, planned: LinkLoads) -> None:
        super().__init__(planned.network, planned.headroom)
        self._planned = planned

    def limit_bps(self, arc: Arc, loss_tolerance: float = 0.0) -> float:
        return self._planned.residual_bps(arc)


class _Feed(NamedTuple):
    """One session with its routers, and the load that their branches add."""

    state: SessionState
    routers: list[str]
    branches: list[tuple[list[Arc], float]]  # the arcs that a tree has gained, and its rate


class Feeds:
    """Keeps an extended copy of each session that has routers to feed."""

    def __init__(self, planned: LinkLoads) -> None:
        self._planned, self._leftover = planned, _Leftover(planned)
        self._feeds: dict[str, _Feed] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._feeds

    def __len__(self) -> int:
        return len(self._feeds)

    def uses(self, arc: Arc) -> bool:
        return arc in self._leftover

    def load_bps(self, arc: Arc) -> float:
        """Return the rate that all feeds together add to the arc."""
        return self._leftover.load_bps(arc)

    def loads_bps(self) -> dict[Arc, float]:
        return {arc: self.load_bps(arc) for arc in self._leftover}

    def extended(self, state: SessionState) -> SessionState:
        """Return the session with its routers as further receivers, or as it is if it has none."""
        feed = self._feeds.get(state.session.name)
        return feed.state if feed else state

    def rates_bps(self, name: str) -> tuple[float, ...]:
        """Return the layer rates of a session that routers are being sent, or else nothing."""
        is_sent = any(router.layers for router in self.routers_of(name))
        return self._feeds[name].state.rates_bps if is_sent else ()

    def routers_of(self, name: str) -> list[Receiver]:
        feed = self._feeds.get(name)
        return [feed.state.receivers[router] for router in feed.routers] if feed else []

    def overloading(self) -> list[str]:
        """Return the sessions whose feeds use capacity that is no longer left."""
        is_overloaded = self._leftover.is_overloaded
        return [
            name
            for name, feed in self._feeds.items()
            if any(is_overloaded(arc) for arcs, _ in feed.branches for arc in arcs)
        ]

    def short(self) -> list[str]:
        """Return the sessions of which some router lacks a layer."""
        return [
            name
            for name, feed in self._feeds.items()
            if any(len(r.layers) < max(1, len(feed.state.rates_bps)) for r in self.routers_of(name))
        ]

    def remove(self, name: str) -> None:
        if feed := self._feeds.pop(name, None):
            for arcs, rate_bps in feed.branches:
                self._leftover.add(arcs, -rate_bps)

    def extend(self, state: SessionState, routers: Sequence[Member]) -> None:
        """Feed these routers with as many layers as fit. Any earlier feed must be removed first."""
        self._leftover.network = self._planned.network
        routers = [router._replace(max_delay_s=inf) for router in routers]
        copy = state.copy_for(self._leftover)
        if not state.rates_bps:
            copy = self._with_own_rates(state, routers)
        for router in routers:
            copy.set_receiver(Receiver(router, IsolatedRate(inf), ()))
            admit(copy, router.host, self._leftover)
        branches = []
        for substream, tree in copy.trees.items():
            planned = state.trees[substream].parent if substream in state.trees else {}
            arcs = [arc for arc in tree.arcs() if planned.get(arc.head) != arc]
            branches.append((arcs, copy.substream_rate_bps(substream)))
        self._feeds[state.session.name] = _Feed(copy, [router.host for router in routers], branches)

    def _with_own_rates(self, state: SessionState, routers: Iterable[Member]) -> SessionState:
        """Give a session that has no receivers, and so no rates, rates that suit its routers."""
        source, loads = state.source or "", LinkLoads(self._planned.network, self._planned.headroom)
        loads.cross_shares = self._planned.cross_shares
        for arc in (*self._planned, *(arc for arc in self._leftover if arc not in self._planned)):
            loads.add([arc], self._planned.load_bps(arc) + self._leftover.load_bps(arc))
        choices = (first_rates_bps(state.session, source, router, loads) for router in routers)
        rates_bps = min(filter(None, choices), key=sum, default=())
        layers = tuple(Layer(rate, (Substream(source, rate, ()),)) for rate in rates_bps)
        return SessionState(replace(state.snapshot(), layers=layers), self._leftover)
