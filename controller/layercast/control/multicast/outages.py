"""The viewers who get nothing: those that the plan cannot serve, and those whose link is cut."""

from typing import NamedTuple

from layercast.control.changes import Post, StatusChanged
from layercast.control.edge.host_names import node_or_address
from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.session import Member
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState

REVIEW_S = 1.0
# A host that is switched off looks like one whose cable is cut, so neither is listed for long.
CUT_OFF_SHOWN_S = 300.0


class _Cut(NamedTuple):
    """A viewer whose port went down."""

    session: str
    viewer: str  # its name, as users know it
    at: float


class Outages:
    """Lists such viewers for the status."""

    def __init__(
        self,
        live: LivePlan,
        discovery: Discovery,
        network_map: NetworkMap,
        post: Post,
        clock: Clock,
    ) -> None:
        self._live, self._discovery, self._map = live, discovery, network_map
        self._post, self._clock = post, clock
        self._cuts: dict[PortId, list[_Cut]] = {}
        # A newcomer may wait a moment for a plan, so a viewer counts only from its second review.
        self._suspected: dict[str, set[str]] = {}  # by session
        self._unserved: dict[str, set[str]] = {}
        clock.every(REVIEW_S, self._review)

    def unserved(self, state: SessionState) -> list[Member]:
        """Return the members that have been getting nothing, although the source is known."""
        hosts = sorted(self._unserved.get(state.session.name, ()))
        receivers = filter(None, map(state.receivers.get, hosts if state.source else ()))
        return [receiver.member for receiver in receivers if not receiver.layers]

    def cut_off(self) -> dict[str, list[str]]:
        """Return by session the viewers whose link has lately gone down, and is still down."""
        viewers: dict[str, list[str]] = {}
        for cuts in self._cuts.values():
            for cut in cuts:
                viewers.setdefault(cut.session, []).append(cut.viewer)
        return viewers

    def is_cut_off(self, node: str) -> bool:
        return self._map.port_of(node) in self._cuts

    def host_forgotten(self, host: Host) -> None:
        port_state = self._discovery.port_state(host.port)
        if port_state and not port_state.is_up:
            for state in self._live.states():
                if receiver := state.receivers.get(host.key):
                    viewer = node_or_address(self._map, receiver.member.node, host)
                    cuts = self._cuts.setdefault(host.port, [])
                    cuts.append(_Cut(state.session.name, viewer, self._clock.now))

    def port_opened(self, port: PortId) -> None:
        self._cuts.pop(port, None)

    def _review(self) -> None:
        before = self._unserved, len(self._cuts)
        found = {
            s.session.name: hosts for s in self._live.states() if (hosts := _without_layers(s))
        }
        lasting = {name: hosts & self._suspected.get(name, set()) for name, hosts in found.items()}
        self._suspected, self._unserved = found, {n: h for n, h in lasting.items() if h}
        shown_since = self._clock.now - CUT_OFF_SHOWN_S
        self._cuts = {port: cuts for port, cuts in self._cuts.items() if cuts[-1].at > shown_since}
        if before != (self._unserved, len(self._cuts)):
            self._post(StatusChanged())


def _without_layers(state: SessionState) -> set[str]:
    """Return the receivers that get nothing, other than by leaving the base layer out."""
    needs_base = state.session.mode.needs_lower_layers
    members = [receiver.member for receiver in state.receivers.values() if not receiver.layers]
    return {m.host for m in members if (0 in m.requested if needs_base else m.requested)}
