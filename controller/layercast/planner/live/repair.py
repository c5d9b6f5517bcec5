"""Repair of the live plan after links have failed or lost capacity. Lower layers come first."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.planner.layering import may_add_layer
from layercast.planner.live.admission import admit, receiver_limit_bps
from layercast.planner.live.link_loads import CapacityTest, LinkLoads
from layercast.planner.live.session_state import SessionState, SubstreamId


class Break(NamedTuple):
    """An arc that one of a session's trees can no longer use."""

    substream: SubstreamId
    session: str
    arc: Arc


def repair(
    states: Mapping[str, SessionState],
    loads: LinkLoads,
    breaks: Iterable[Break],
    suspect_arcs: Iterable[Arc],
) -> set[str]:
    """Route around the breaks, and relieve those of `suspect_arcs` that are overloaded.

    Return the names of the sessions whose trees have changed, or that need lower rates.
    """
    work = _Repair(states, loads)
    work.reattach_subtrees(breaks)
    work.shed_overload(suspect_arcs)
    work.reconnect_receivers()
    return work.changed


class _Repair:
    """One repair in progress, with the receivers that it has yet to reconnect."""

    def __init__(self, states: Mapping[str, SessionState], loads: LinkLoads) -> None:
        self.changed: set[str] = set()
        self._states, self._loads = states, loads
        self._disconnected: dict[tuple[str, str], None] = {}  # session and host, in order

    def reattach_subtrees(self, breaks: Iterable[Break]) -> None:
        """Repair each break locally, the deepest in a tree first. Cut off what cannot be."""

        def order(broken: Break) -> tuple[SubstreamId, int]:
            substream, name, arc = broken
            tree = self._states[name].trees[substream]
            return substream, -len(tree.path_to(arc.head))

        for substream, name, arc in sorted(breaks, key=order):
            state = self._states[name]
            if substream not in state.substreams_on(arc):
                continue  # an earlier repair has already pruned this arc
            self.changed.add(name)
            session = state.session
            has_capacity = self._loads.capacity_test(session.audience.loss_tolerance)
            # A local repair ignores each path's length, so these receivers are grafted one by one.
            minds_paths = session.is_delay_sensitive or session.is_blind
            if minds_paths or not state.repair_locally(substream, arc, has_capacity):
                self._cut(name, substream, arc)

    def shed_overload(self, arcs: Iterable[Arc]) -> None:
        """Take the highest layers off each overloaded arc until the rest fits.

        A base layer that a new plan can slow stays, since its receivers would otherwise get nothing
        until that plan.
        """
        for arc in arcs:
            while self._loads.is_overloaded(arc):
                users = [
                    (substream, name)
                    for name, state in self._states.items()
                    for substream in state.substreams_on(arc)
                ]
                sessions = (self._states[name].session for _, name in users)
                tolerance = max(session.highest_loss_tolerance for session in sessions)
                if not self._loads.is_overloaded(arc, tolerance):
                    break
                staying = [user for user in users if self._awaits_lower_rate(*user, arc)]
                self.changed.update(name for _, name in staying)
                others = sorted(set(users).difference(staying))
                if not others or (staying and self._are_fitting_base_layers(others, arc)):
                    break
                substream, name = others[-1]
                self._cut(name, substream, arc)

    def _awaits_lower_rate(self, substream: SubstreamId, name: str, arc: Arc) -> bool:
        """Return whether the substream is all that its receivers can have, and can be slowed."""
        state, (layer, _) = self._states[name], substream
        is_last = layer == 0 or not (
            state.session.mode.combines_layers
            or fits(state.rates_bps[0], self._loads.limit_bps(arc))
        )
        return is_last and state.has_adjustable_rates

    def _are_fitting_base_layers(self, users: list[tuple[SubstreamId, str]], arc: Arc) -> bool:
        load_bps = sum(self._states[name].substream_rate_bps(s) for s, name in users)
        are_base_layers = all(layer == 0 for (layer, _), _ in users)
        return are_base_layers and fits(load_bps, self._loads.limit_bps(arc))

    def reconnect_receivers(self) -> None:
        """Graft everyone's base layer before anyone's second layer, and so on upwards."""
        layer_count = max((len(state.rates_bps) for state in self._states.values()), default=0)
        for layer in range(layer_count):
            for name, host in list(self._disconnected):
                self._reconnect(self._states[name], host, layer)
        for name, host in self._disconnected:
            admit(self._states[name], host, self._loads)

    def _reconnect(self, state: SessionState, host: str, layer: int) -> None:
        """Graft one layer for one receiver, pre-empting higher layers if nothing else works."""
        session, (member, _, received) = state.session, state.receivers[host]
        is_requested = layer < len(state.rates_bps) and layer in member.requested
        if layer in received or not (is_requested and session.mode.combines_layers):
            return
        others = [k for k in received if k < layer or not session.mode.needs_lower_layers]
        limit_bps = receiver_limit_bps(state, host)
        if not may_add_layer(session, state.rates_bps, others, layer, limit_bps):
            return
        if state.graft(member, layer, self._loads.capacity_test(session.audience.loss_tolerance)):
            return
        if state.graft(
            member, layer, self._preempting_test(session.audience.loss_tolerance, layer)
        ):
            self.shed_overload(state.arcs(layer))

    def _preempting_test(self, loss_tolerance: float, layer: int) -> CapacityTest:
        """Return a capacity test that counts the load of all layers above `layer` as free."""
        has_spare_capacity = self._loads.capacity_test(loss_tolerance)

        def has_capacity(arc: Arc, more_bps: float) -> bool:
            if has_spare_capacity(arc, more_bps):
                return True
            if arc not in self._loads:
                return False
            staying_bps = sum(
                state.substream_rate_bps((k, index))
                for state in self._states.values()
                for k, index in state.substreams_on(arc)
                if k <= layer
            )
            return fits(staying_bps + more_bps, self._loads.limit_bps(arc, loss_tolerance))

        return has_capacity

    def _cut(self, name: str, substream: SubstreamId, arc: Arc) -> None:
        self.changed.add(name)
        for host in self._states[name].cut(substream, arc):
            self._disconnected[name, host] = None
