"""Shared segments: finding the ports that hear each other, and appointing one for each segment.

As in TRILL (RFC 6325, section 4.2.4), one port serves a segment's hosts, and the rest are blocked.
A segment carries traffic between our switches only where no trunks connect them. It is then the
only way from one side to the other, so whatever a foreign switch does with a frame, none can loop.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import partial

from layercast.control.changes import Post, SegmentChanged, StatusChanged
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.switches import PortState, Segment, port_label
from layercast.model.clock import Clock
from layercast.model.disjoint_sets import DisjointSets
from layercast.openflow.outbox import Outbox

PERIOD_S = 0.5  # the time between two probes of a segment's ports
SILENCE_S = 4.0  # Two ports that are silent for this long no longer count as hearing each other.
ESTABLISHED_S = 3 * PERIOD_S
SUSPICION_S = 0.5  # the least time between two probes of a port that may have joined a segment

log = logging.getLogger(__name__)

_Pair = frozenset[PortId]


class Segments:
    """Groups the ports that hear each other into segments, and gives those to discovery."""

    def __init__(
        self, discovery: Discovery, keepalive: Keepalive, post: Post, outbox: Outbox, clock: Clock
    ) -> None:
        self._discovery, self._keepalive = discovery, keepalive
        self._post, self._outbox, self._clock = post, outbox, clock
        self._heard_at: dict[_Pair, float] = {}
        self._segments: dict[PortId, Segment] = {}
        self._established: set[frozenset[PortId]] = set()
        self._with_hosts: set[PortId] = set()
        # A segment that passes no untagged frames is probed in a VLAN that it does pass.
        self._vlans: dict[PortId, int] = {}
        self._suspected_at: dict[PortId, float] = {}
        clock.every(PERIOD_S, self._probe_all)

    def established(self) -> list[Segment]:
        """Return the segments that have lasted.

        A direct link looks like a segment for a moment, if a switch that is just being set up
        misses the first LLDP frame and hears the beacon after it.
        """
        lasting = {s for s in self._segments.values() if s.ports in self._established}
        return sorted(lasting, key=lambda segment: segment.appointed)

    def is_trunk(self, origin: PortId, port: PortId, is_lldp: bool, vlan: int) -> bool:
        """Note that `port` has heard a probe, and return whether that was LLDP over a plain trunk.

        A plain trunk has two ends, passes LLDP, and has no hosts. Anything else is a segment.
        """
        states = self._state(origin), self._state(port)
        if states[0].trunk and states[0].trunk is states[1].trunk:
            return is_lldp
        pair = frozenset((origin, port))
        known = [state.segment.ports for state in states if state.segment]
        known += [frozenset(s.trunk.ends) for s in states if s.trunk and s.trunk.working]
        if is_lldp and all(ports == pair for ports in known) and self._with_hosts.isdisjoint(pair):
            if self._heard_at.pop(pair, None) is not None:
                self.review()
            return True
        for end in pair:
            vlans = self._discovery.vlans_of(end)
            passed = vlan if vlans.carries(vlan) else vlans.default_vlan
            self._vlans[end] = min(passed, self._vlans.get(end, passed))
        trunks = (frozenset(s.trunk.ends) for s in states if s.trunk and s.trunk.working)
        self._note([pair, *trunks])
        return False

    def found_host(self, port: PortId) -> None:
        """Note a host on this port. A trunk that has a host is really a shared segment."""
        state = self._state(port)
        if state.segment:
            self._with_hosts.add(port)
        elif state.trunk and state.trunk.working:
            self._with_hosts.update(state.trunk.ends)
            self._note([frozenset(state.trunk.ends)])
        elif state.trunk:
            self._discovery.forget(state.trunk)  # A host has taken the failed link's port.

    def suspect(self, port: PortId, vlan: int) -> None:
        """Probe a port for a loop, since a frame that we may have flooded came in there."""
        state, now = self._state(port), self._clock.now
        is_known = state.has_working_trunk or (state.segment and state.segment.is_transit)
        if not is_known and now >= self._suspected_at.get(port, 0.0) + SUSPICION_S:
            self._suspected_at[port] = now
            self._discovery.explore(port, sorted({state.description.vlans.default_vlan, vlan}))

    def review(self) -> None:
        """Work out the segments anew from the ports that hear each other."""
        if not (self._heard_at or self._segments):
            return
        self._heard_at = {p: at for p, at in self._heard_at.items() if all(map(self._is_usable, p))}
        neighbours, members = DisjointSets(), defaultdict(list)
        for pair in self._heard_at:
            neighbours.join(*pair)
        for port in sorted({port for pair in self._heard_at for port in pair}):
            members[neighbours.root(port)].append(port)
        self._apply(self._appoint(list(members.values())))

    def _note(self, pairs: list[_Pair]) -> None:
        is_news = any(pair not in self._heard_at for pair in pairs)
        self._heard_at |= dict.fromkeys(pairs, self._clock.now)
        if is_news:
            self.review()

    def _appoint(self, groups: list[list[PortId]]) -> dict[PortId, Segment]:
        """Make one port active for each set of switches that are not connected in another way."""
        on_segments, islands = {port for ports in groups for port in ports}, DisjointSets()
        for ends, trunk in self._discovery.trunks.items():
            if trunk.working and on_segments.isdisjoint(ends):
                islands.join(*(end.dpid for end in ends))
        preference = partial(self._preference, set(self._keepalive.out_of_contact()))
        ranked = [sorted(ports, key=preference) for ports in groups]
        segments: dict[PortId, Segment] = {}
        for ports in sorted(ranked, key=lambda ports: [preference(port)[:2] for port in ports[1:]]):
            hub: Hashable = ports[0]
            active = [port for port in ports if islands.join(port.dpid, hub)]
            segments |= dict.fromkeys(ports, Segment(frozenset(ports), tuple(active)))
        return segments

    def _preference(self, out_of_contact: set[int], port: PortId) -> tuple:
        """Rank a port for being made active. Ports that forward now come first.

        Among those, one whose switch is out of contact comes first, since it cannot be told to
        stop.
        """
        state, is_out_of_contact = self._state(port), port.dpid in out_of_contact
        if state.segment:
            forwards = port in state.segment.active
        else:
            forwards = not (state.is_on_probation or state.trunk)
        is_appointed = state.segment is not None and state.segment.appointed == port
        return not forwards, is_out_of_contact != forwards, not is_appointed, state.up_since, port

    def _apply(self, segments: dict[PortId, Segment]) -> None:
        old, self._segments = self._segments, segments
        self._with_hosts &= segments.keys()
        self._vlans = {port: vlan for port, vlan in self._vlans.items() if port in segments}
        for port in sorted(old.keys() | segments.keys()):
            before, after = old.get(port), segments.get(port)
            if before != after:
                self._discovery.set_segment(port, after)
                self._post(SegmentChanged(port, before, after))
                if after and after.appointed == port:
                    self._clock.after(ESTABLISHED_S, partial(self._establish, after.ports))
        self._established &= {segment.ports for segment in segments.values()}

    def _establish(self, ports: frozenset[PortId]) -> None:
        segment = self._segments.get(min(ports))
        if segment and segment.ports == ports and ports not in self._established:
            self._established.add(ports)
            self._post(StatusChanged())
            log.info("shared segment at %s", self._describe(sorted(ports)))

    def _probe_all(self) -> None:
        for port in self._segments:
            self._discovery.explore(port, [self._vlans[port]] if port in self._vlans else ())
        for pair, heard_at in self._heard_at.items():
            if any(end.dpid not in self._outbox.connected for end in pair):
                self._heard_at[pair] = self._clock.now
            elif self._clock.now - heard_at > SILENCE_S / 2:
                self._examine(pair, heard_at)
        self.review()

    def _examine(self, pair: _Pair, heard_at: float) -> None:
        """Forget that two ports hear each other, if they stay silent while both are in contact."""
        one, other = pair

        def drop_if_still_silent() -> None:
            if self._heard_at.get(pair) == heard_at:
                del self._heard_at[pair]
                self.review()

        def if_both_in_contact(action: Callable[[], object]) -> None:
            second = partial(self._outbox.if_in_contact, other.dpid, action)
            self._outbox.if_in_contact(one.dpid, second)

        confirm = partial(if_both_in_contact, drop_if_still_silent)
        if_both_in_contact(partial(self._clock.after, SILENCE_S / 2, confirm))

    def _is_usable(self, port: PortId) -> bool:
        return self._state(port).is_up and not self._state(port).is_host_only

    def _describe(self, ports: Iterable[PortId]) -> str:
        switches = self._discovery.switches
        return ", ".join(f"{switches[d].bridge or f'{d:016x}'}:{port_label(n)}" for d, n in ports)

    def _state(self, port: PortId) -> PortState:
        return self._discovery.switches[port.dpid].ports[port.number]
