"""Adaptive groups: which stream of a replicated session each host port is sent at that address.

A player cannot tell two streams at one address apart, so a port changes streams by break before
make. The old stream is stopped, the switch confirms that, and only then the new one is let through.
"""

from dataclasses import dataclass
from functools import partial

from layercast.control.changes import Post, StreamStarted, StreamStopped
from layercast.control.events import PortId
from layercast.control.multicast.tree_entries import Outlet, Outlets, switch_above
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.names import Scoped
from layercast.model.session import Session
from layercast.openflow import messages
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.planner.live.session_state import SessionState

GUARD_S = 0.05  # Open vSwitch answers a barrier before its cache has followed the change
RETRY_S = 0.1


@dataclass
class _Gate:
    """The stream that one node is sent at an adaptive group."""

    # The stream that the node is sent, or None while its last one is being stopped.
    stream: int | None
    dpid: int  # the switch that rewrites the address
    is_stale: bool = False  # An earlier run's tree rewrites it, and only a new version stops that.


class StreamSelector:
    """Sends each node at most one stream: the slowest that any of its adaptive hosts is granted."""

    def __init__(
        self,
        network_map: NetworkMap,
        installer: TreeInstaller,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._map, self._installer = network_map, installer
        self._post, self._outbox, self._clock = post, outbox, clock
        self._gates: dict[str, dict[str, _Gate]] = {}  # by session, and then by node
        self._outlets: dict[str, dict[int, dict[str, Outlet]]] = {}  # by session and stream

    @property
    def is_switching(self) -> bool:
        """Whether any node is between two streams."""
        gates = (gate for by_node in self._gates.values() for gate in by_node.values())
        return any(gate.stream is None for gate in gates)

    def outlets(self, name: str, stream: int) -> Outlets:
        """Return how a stream leaves for each node that has an adaptive receiver of it."""
        return self._outlets.get(name, {}).get(stream, {})

    def update(self, name: str, state: SessionState | None) -> dict[int, set[str]]:
        """Take a session's new state, and return by stream the nodes whose outlet has changed."""
        is_adaptive = state is not None and bool(state.session.addressing.adaptive_group)
        if not (is_adaptive or name in self._gates):
            return {}
        adaptive, direct = _streams_by_node(state) if state else ({}, {})
        gates, old = self._gates.setdefault(name, {}), self._outlets.pop(name, {})
        for node, gate in gates.items():
            if gate.stream not in (None, min(adaptive.get(node, ()), default=None)):
                gate.stream = None
                self._clock.after(0, partial(self._confirm_stop, name, node))
        new: dict[int, dict[str, Outlet]] = {}
        for node, streams in adaptive.items():
            assert state is not None
            if node not in gates:
                switch = switch_above(self._map, state.trees[min(streams), 0], node)
                if (dpid := self._map.dpid_of(switch or "")) is None:
                    continue  # the host shares the source's port, where no switch can readdress
                gates[node] = _Gate(min(streams), dpid)
                self._post(StreamStarted(name))
            for stream in streams:
                outlet = Outlet(stream in direct.get(node, ()), stream == gates[node].stream)
                new.setdefault(stream, {})[node] = outlet
        if gates:
            self._outlets[name] = new
        else:
            del self._gates[name]
        return {
            stream: {node for node, _ in old.get(stream, {}).items() ^ new.get(stream, {}).items()}
            for stream in old.keys() | new.keys()
        }

    def inherit(self, session: Session, stream: Scoped, port: PortId) -> None:
        """Note that an earlier run's tree sends this stream to a port at the adaptive group."""
        if (node := self._map.node_at(port)) and stream in session.scoped_groups:
            gate = _Gate(session.scoped_groups.index(stream), port.dpid, is_stale=True)
            self._gates.setdefault(session.name, {}).setdefault(node, gate)

    def _confirm_stop(self, name: str, node: str) -> None:
        gate, again = self._gates[name][node], partial(self._confirm_stop, name, node)

        def answered(answer: object) -> None:
            if answer and not self._is_behind(gate):
                self._clock.after(GUARD_S, partial(self._free, name, node))
            else:
                self._clock.after(RETRY_S, again)

        if self._map.port_of(node) is None:
            self._free(name, node)
        else:
            self._outbox.ask(gate.dpid, messages.barrier, answered)

    def _is_behind(self, gate: _Gate) -> bool:
        """Return whether the switch may still hold the entries that let the old stream through."""
        if gate.is_stale and not self._installer.all_live():
            return True
        return self._installer.has_missed_changes(gate.dpid)

    def _free(self, name: str, node: str) -> None:
        del self._gates[name][node]
        self._post(StreamStopped(name))


def _streams_by_node(state: SessionState) -> tuple[dict[str, set[int]], dict[str, set[int]]]:
    """Return the streams of the adaptive receivers at each node, and those of all the others."""
    adaptive: dict[str, set[int]] = {}
    direct: dict[str, set[int]] = {}
    for member, _, streams in state.receivers.values():
        if streams:
            is_adaptive = member.is_adaptive and state.session.addressing.adaptive_group
            (adaptive if is_adaptive else direct).setdefault(member.node, set()).update(streams)
    return adaptive, direct
