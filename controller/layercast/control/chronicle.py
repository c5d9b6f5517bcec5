"""Turning the controller's changes into the entries of its log and its history.

The chronicle only reads the controller. Its timers are its owner's, so that a simulation runs the
same with it as without.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from logging import INFO, WARNING
from math import inf
from typing import Any, NamedTuple

from layercast.control import changes
from layercast.control.controller import Controller
from layercast.control.edge.host_names import in_naming_order, member_name
from layercast.control.warnings.checks import CHECKS
from layercast.model import status
from layercast.model.happening import Happening, Record
from layercast.model.network import Arc
from layercast.model.session import Session
from layercast.model.units import format_rate
from layercast.model.warnings import Finding, merged
from layercast.planner.live.session_state import SessionState

MERGED_S = 0.1  # Changes of layers and rates within this time are told as one.
# Reviews of the warnings are a second apart, plus a second for each full set of this many switches.
SWITCHES_PER_SECOND = 250
LONGEST_RELEARNING_S = 25.0

After = Callable[[float, Callable[[], None]], object]  # calls an action after a delay


class _Viewer(NamedTuple):
    """A receiver, as it has last been told of."""

    name: str
    node: str
    layers: tuple[int, ...]


class Chronicle:
    """Records joins, leaves, changes of layers, sources, links and drains, and the warnings."""

    def __init__(
        self, record: Record, after: After, own_findings: Callable[[], Iterable[Finding]] = tuple
    ) -> None:
        """`own_findings` returns what is wrong with the process around the controller."""
        self._record, self._after, self._own_findings = record, after, own_findings
        self._viewers: dict[str, dict[str, _Viewer]] = {}  # by session, and by the host's key
        self._rates_bps: dict[str, tuple[float, ...]] = {}  # by session
        self._origins: dict[str, str] = {}  # by session or line-up
        self._links_down: set[str] = set()
        self._warnings: dict[tuple[str, str], status.WarningDetail] = {}
        self._drains: dict[str, str] = {}  # the state of each
        self._marked: set[str] = set()
        self._is_relearning = False
        after(1.0, self._tick)

    def follow(self, controller: Controller) -> None:
        """Follow a new controller. The viewers that it takes over have neither left nor joined."""
        self._controller, on = controller, controller.context.queue.on
        on(changes.MembersChanged, self._members_changed)
        on(changes.SessionsChanged, lambda c: self._mark(c.names))
        on(changes.SourceMoved, lambda c: self._source_changed(c.session))
        on(changes.SourceRenumbered, lambda c: self._source_changed(c.session))
        on(changes.NetworkChanged, self._network_changed)
        on(changes.RelearningEnded, lambda _: self._relearned(controller))
        self._is_relearning = any(self._origins.values()) or any(self._viewers.values())
        self._review_sources()
        self._after(LONGEST_RELEARNING_S, partial(self._relearned, controller))

    def forget_audience(self) -> None:
        """Note that the viewers and sources are another controller's from now on."""
        self._viewers, self._rates_bps, self._origins = {}, {}, {}

    def _relearned(self, controller: Controller) -> None:
        if self._is_relearning and controller is self._controller:
            self._is_relearning = False
            self._mark(self._viewers)
            self._review_sources()

    def _run(self, steps: Iterator[None]) -> None:
        """Run one step, and leave the next until the events that wait have been served."""
        for _ in steps:
            self._after(0, partial(self._run, steps))
            return

    # Viewers and rates.

    def _members_changed(self, change: changes.MembersChanged) -> None:
        for name, key in change.members:
            state = self._controller.multicast.live.get(name)
            if state and (key in state.receivers) != (key in self._viewers.get(name, ())):
                self._review_viewer(name, state, key)

    def _mark(self, names: Iterable[str]) -> None:
        if not self._marked:
            self._after(MERGED_S, lambda: self._run(self._review_marked()))
        self._marked.update(names)

    def _review_marked(self) -> Iterator[None]:
        names, self._marked = sorted(self._marked), set()
        for name in names:
            if not self._is_relearning:
                self._review_session(name, self._controller.multicast.live.get(name))
                yield

    def _review_session(self, name: str, state: SessionState | None) -> None:
        rates_bps = state.rates_bps if state else ()
        if state and rates_bps != self._rates_bps.get(name, ()):
            mode, rates = state.session.mode, map(format_rate, rates_bps)
            summed = (" + " if mode.combines_layers else ", ").join(rates)
            text = f"{name} has {mode.noun}s of {summed}" if summed else f"{name} is sent to no one"
            self._record(Happening("rates", text, {"session": name, "rates_bps": list(rates_bps)}))
        self._rates_bps[name] = rates_bps
        receivers, told = state.receivers if state else {}, self._viewers.get(name, {})
        changed = [k for k, r in receivers.items() if k not in told or told[k].layers != r.layers]
        for key in [*(key for key in told if key not in receivers), *changed]:
            self._review_viewer(name, state, key)
        if state is None:
            for by_session in (self._viewers, self._rates_bps, self._origins):
                by_session.pop(name, None)

    def _review_viewer(self, name: str, state: SessionState | None, key: str) -> None:
        told = self._viewers.setdefault(name, {})
        old = told.pop(key, None)
        if state and (receiver := state.receivers.get(key)):
            member, _, layers = receiver
            known = self._controller.edge.hosts, self._controller.topology.network_map
            new = told[key] = _Viewer(member_name(*known, member), member.node, layers)
            gets = _what_it_gets(state, layers)
            text = f"{new.name} now gets {gets} of {name}"
            text = text if old else f"{new.name} joins {name}, and gets {gets}"
            numbers = {"layers": len(layers), "layer_numbers": [k + 1 for k in layers]}
            details = {"session": name, "host": new.name, **numbers}
            self._record(Happening("layers" if old else "join", text, details))
        elif old:
            text = f"{old.name} leaves {name}" + ("" if state else ", which has ended")
            if self._controller.multicast.outages.is_cut_off(old.node):
                text = f"{old.name} is cut off from {name}: its link is down"
            self._record(Happening("leave", text, {"session": name, "host": old.name}))

    # Sources and links.

    def _review_sources(self) -> None:
        for state in self._controller.multicast.live.states():
            self._source_changed(state.session)

    def _source_changed(self, session: Session) -> None:
        multicast, network_map = self._controller.multicast, self._controller.topology.network_map
        name, origin = multicast.sessions.entry_of(session).name, multicast.sources.origin(session)
        if self._is_relearning and not origin:
            return
        place = f"{origin.source} at {network_map.port_name(origin.port)}" if origin else ""
        old, self._origins[name] = self._origins.get(name, ""), place
        if place != old:
            text = f"{name} {'now ' if old else ''}comes from {place}"
            text = text if origin else f"{name} has lost its source, {old}"
            details = {"session": name, "source": origin.source if origin else None}
            self._record(Happening("source", text, details, WARNING if old else INFO))

    def _network_changed(self, change: changes.NetworkChanged) -> None:
        network_map, told = self._controller.topology.network_map, set()
        for arc in change.arcs:
            old, new = change.before.links.get(arc), change.after.links.get(arc)
            if old and new and arc.id not in told:
                is_up = change.after.is_up(arc) or network_map.is_withheld(arc)
                was_up = arc.id not in self._links_down
                if (was_up, old.capacity_bps) != (is_up, new.capacity_bps):
                    told.add(arc.id)
                    self._link_changed(arc, was_up, is_up, new.capacity_bps)
            if new is None or change.after.is_up(arc):
                self._links_down.discard(arc.id)
            elif not network_map.is_withheld(arc):
                self._links_down.add(arc.id)

    def _link_changed(self, arc: Arc, was_up: bool, is_up: bool, capacity_bps: float) -> None:
        tail, head = self._node_name(arc.tail), self._node_name(arc.head)
        if not (tail and head):
            return
        topology, level = self._controller.topology, INFO
        port = topology.network_map.port_at(arc)
        port_state = topology.discovery.port_state(port) if port else None
        if was_up == is_up:
            text = f"link {arc.id} now has a capacity of {format_rate(capacity_bps)} to {head}"
        elif is_up:
            text = f"link {arc.id} is back"
        elif port_state and port_state.trunk:
            text, level = f"link {arc.id} failed: {port_state.trunk.cause}", WARNING
        else:
            text = f"link {arc.id} is down"
        capacity = None if capacity_bps == inf else capacity_bps
        details = {"id": arc.id, "from": tail, "to": head, "up": is_up, "capacity_bps": capacity}
        self._record(Happening("link", text, details, level))

    def _node_name(self, node: str) -> str | None:
        """Return a node's name in the status, or None for a port where no one has been heard."""
        network_map = self._controller.topology.network_map
        if node in network_map.declared_hosts or not (port := network_map.port_of(node)):
            return node
        hosts = in_naming_order(self._controller.edge.hosts.at(port))
        return hosts[0].address if hosts else None

    # Warnings and drains.

    def _tick(self) -> None:
        switch_count = len(self._controller.topology.discovery.switches)
        self._after(1 + switch_count // SWITCHES_PER_SECOND, self._tick)
        self._run(self._review_warnings())
        self._review_drains()

    def _review_warnings(self) -> Iterator[None]:
        found = list(self._own_findings())
        for check in CHECKS:
            found += check(self._controller)
            yield
        old, self._warnings = self._warnings, {(w["code"], w["subject"]): w for w in merged(found)}
        for warning in (old[key] for key in old if key not in self._warnings):
            text = f"cleared [{warning['code']}]: {warning['text']}"
            self._record(Happening("cleared", text, _about(warning)))
        for key, warning in self._warnings.items():
            # A warning that has spread is told again, so that the history names each session.
            if key not in old or not set(warning["sessions"]).issubset(old[key]["sessions"]):
                text = f"[{warning['code']}] {warning['text']}"
                self._record(Happening("warning", text, _about(warning), WARNING))

    def _review_drains(self) -> None:
        drains = self._controller.recovery.drains.describe()
        old, self._drains = self._drains, {drain["name"]: drain["state"] for drain in drains}
        for drain in drains:
            name, state = drain["name"], drain["state"]
            if state != old.get(name) and state in ("safe", "blocked"):
                text = f"{name} is drained, and safe to unplug"
                text = text if state == "safe" else f"{name} is not drained: {drain['reason']}"
                level = INFO if state == "safe" else WARNING
                self._record(Happening("drain", text, {"subject": name}, level))


def _what_it_gets(state: SessionState, layers: tuple[int, ...]) -> str:
    if not layers:
        return "nothing"
    numbers = ", ".join(str(k + 1) for k in layers)
    rate = format_rate(sum(state.rates_bps[k] for k in layers))
    return f"{state.session.mode.noun}{'s' * (len(layers) > 1)} {numbers} ({rate})"


def _about(warning: status.WarningDetail) -> dict[str, Any]:
    sessions = warning["sessions"]
    return {
        "session": sessions[0] if sessions else None,
        "sessions": sessions,
        "code": warning["code"],
        "subject": warning["subject"],
        "next_step": warning["next_step"],
    }
