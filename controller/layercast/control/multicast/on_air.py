"""Whether each session's sender really sends, by the counters at its port."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from layercast.control.changes import Post, StatusChanged
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.sessions import SessionTable
from layercast.control.topology.network_map import NetworkMap
from layercast.control.traffic.streams import SILENCE_S, StreamRates
from layercast.model.clock import Clock
from layercast.openflow.layout import TreeId
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState


class _Silence(NamedTuple):
    """What a session's sender fails to send."""

    layers: tuple[int, ...] = ()  # Someone watches these.
    is_total: bool = False


class OnAir:
    """Keeps the layers of which nothing arrives, and the sessions that are off air."""

    def __init__(
        self,
        sessions: SessionTable,
        live: LivePlan,
        agents: AgentTable,
        network_map: NetworkMap,
        streams: StreamRates,
        source_tree_ids: Callable[[SessionState, int], list[TreeId]],
        post: Post,
        clock: Clock,
    ) -> None:
        self._sessions, self._live, self._agents, self._map = sessions, live, agents, network_map
        self._streams, self._source_tree_ids = streams, source_tree_ids
        self._post, self._clock = post, clock
        self._silences: dict[str, _Silence] = {}  # by session
        # An agent sends a layer only while someone watches it, so its silence counts from then.
        self._asked_at: dict[str, dict[int, float]] = {}  # by session and layer

    def is_on(self, state: SessionState) -> bool:
        silence = self._silences.get(state.session.name, _Silence())
        return state.source is not None and not silence.is_total

    def silent_layers(self, state: SessionState) -> list[int]:
        """Return the layers that someone waits for, but of which nothing arrives."""
        layers = self._silences.get(state.session.name, _Silence()).layers
        return [k for k in layers if k < len(state.layers) and state.has_receivers(k)]

    def entrances(self) -> set[int]:
        """Return the switches at which the watched sessions enter."""
        ports = (
            self._map.port_of(state.source) for state in self._live.states() if state.receivers
        )
        return {port.dpid for port in ports if port}

    def forget_closed(self, names: Iterable[str]) -> None:
        for name in names:
            if not self._live.get(name):
                self._silences.pop(name, None)
                self._asked_at.pop(name, None)

    def review(self, dpid: int, tree_ids: Iterable[TreeId]) -> None:
        """Take the new samples of the trees that enter at a switch."""
        by_session: dict[str, list[TreeId]] = {}
        for tree_id in tree_ids:
            if not tree_id.source and (session := self._sessions.of_group(tree_id.scoped_group)):
                by_session.setdefault(session.name, []).append(tree_id)
        for name, counted in by_session.items():
            state = self._live.get(name)
            if state and (port := self._map.port_of(state.source)) and port.dpid == dpid:
                has_agent = bool(self._agents.senders_at(name, port))
                silence = self._silence(state, dpid, counted, has_agent)
                if silence != self._silences.get(name, _Silence()):
                    self._silences[name] = silence
                    self._post(StatusChanged())

    def _silence(
        self, state: SessionState, dpid: int, counted: list[TreeId], has_agent: bool
    ) -> _Silence:
        def have_stopped(tree_ids: list[TreeId]) -> bool:
            streams = [self._streams.at(dpid, tree_id) for tree_id in tree_ids]
            return bool(streams) and all(stream and stream.has_stopped for stream in streams)

        name, now = state.session.name, self._clock.now
        due = watched = list(filter(state.has_receivers, range(len(state.layers))))
        earlier = self._asked_at.pop(name, {})
        if has_agent:
            asked_at = self._asked_at[name] = {k: earlier.get(k, now) for k in watched}
            due = [k for k in watched if now - asked_at[k] >= SILENCE_S]
        if not watched:
            return _Silence(is_total=not has_agent and have_stopped(counted))
        silent = tuple(k for k in due if have_stopped(self._source_tree_ids(state, k)))
        return _Silence(silent, bool(silent) and len(silent) == len(due))
