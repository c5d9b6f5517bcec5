"""Playing a scenario's events on a real or a simulated network, and measuring what arrives."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, Generic, Protocol, TypeVar

from layercast.experiments.playback.audience import Audience, Counted, Key
from layercast.experiments.playback.recorder import ROW_PERIOD_S, Recorder
from layercast.experiments.scenario import Scenario
from layercast.formats.events import parse_event
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.network import Arc
from layercast.model.schemes import adapts
from layercast.model.script import (
    CapacityChange,
    Join,
    Leave,
    LinkState,
    NetworkEvent,
    ScriptEvent,
    Traffic,
    describe,
)

MEASURE_S, LEAST_MEASURE_S = 4.0, 1.5
SETTLE_S = 0.6  # after the last change of plan, for queues to drain
PATIENCE_S = 30.0  # for the plan to stop changing
_NOTICED_WITHIN_S = {CapacityChange: 2.0, Traffic: 4.0, LinkState: 1.0}


class Counting(Protocol):
    """A real or a simulated receiver."""

    def counted(self) -> Counted:
        """Return its latest totals."""

    def rate(self, since: float) -> float:
        """Return the bytes a second that it has got since that time."""

    def stop(self) -> None: ...


R = TypeVar("R", bound=Counting)


def usual_seconds(scenario: Scenario) -> float:
    """Return a length for a run that cannot wait until all is steady."""
    return max(60.0, 10 + max((event.at_s for event in scenario.events), default=0))


class Player(ABC, Generic[R]):
    """Plays the events and keeps the measures. A subclass has the network and the clock."""

    look_period_s = ROW_PERIOD_S

    def __init__(
        self, scenario: Scenario, recorder: Recorder | None, tell: Callable[[str], object]
    ) -> None:
        self.scenario, self._recorder, self._tell = scenario, recorder, tell
        self.receivers: dict[Key, R] = {}
        self.notes: list[str] = []
        self.capacities_bps = {
            a: k.capacity_bps for a, k in scenario.topology.network.links.items()
        }
        self.lock = threading.RLock()  # A dashboard's requests come from another thread.
        self._audience: Audience | None = None  # from the time 0 on
        self._over_time: dict[str, Any] | None = None
        self._quiet_from = self._steady_since = self._next_look_at = self._next_row_at = 0.0
        self._last_plan: object = None

    # What differs between the lab and the simulation.

    @property
    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    def status(self) -> dict[str, Any]:
        """Return the controller's status document."""

    @abstractmethod
    def _wait(self, until: float) -> None:
        """Let time pass, up to that moment at most."""

    @abstractmethod
    def _start_receiver(self, join: Join) -> R: ...

    @abstractmethod
    def _change_network(self, event: NetworkEvent) -> None: ...

    @abstractmethod
    def _is_settled(self) -> bool: ...

    @abstractmethod
    def _carried_bytes(self) -> Mapping[Arc, float]:
        """Return what each arc has carried so far."""

    @abstractmethod
    def _machine(self) -> dict[str, Any]:
        """Return what a recording says of where it was made."""

    # Playing.

    def apply(self, event: ScriptEvent) -> str:
        """Make the event happen now, and return a description of it."""
        if isinstance(event, CapacityChange) and 0 in event.capacities_bps.values():
            raise InputError("no link can be given a capacity of 0; to cut a link, fail it")
        with self.lock:
            noticed_at = self.now + _NOTICED_WITHIN_S.get(type(event), 0.3)
            self._quiet_from = max(self._quiet_from, noticed_at)
            self._steady_since = self._quiet_from + SETTLE_S
            if isinstance(event, Join | Leave):
                self._leave((event.session, event.host))
                if isinstance(event, Join):
                    self.receivers[event.session, event.host] = self._start_receiver(event)
            else:
                if self._audience:
                    self._audience.disturb(self.now)
                self._change_network(event)
                if isinstance(event, CapacityChange):
                    self.capacities_bps |= event.capacities_bps
            if self._recorder:
                self._recorder.add_event(self.now, event)
        return describe(event)

    def apply_entry(self, entry: Any) -> list[str]:
        """Make an entry of an events file happen now, as a dashboard asks."""
        files = self.scenario.topology, self.scenario.policy
        return list(map(self.apply, parse_event(Value.of(entry, "the event"), *files)))

    def play(self, seconds: float | None = None, stays: bool = False) -> None:
        """Play the events. Then measure until `seconds`, or for a while once all is steady.

        Receivers that adapt are never steady, so they get a usual time unless the caller `stays`.
        """
        self._begin()
        is_ever_steady = not adapts(self.scenario.policy.scheme)
        if seconds is None and not (is_ever_steady or stays):
            seconds = usual_seconds(self.scenario)
        for event in self.scenario.events:
            if event.at_s < (seconds or inf):
                self._run_until(self._started_at + event.at_s)
                self._tell(f"{event.at_s:5.1f} s  {self.apply(event)}")
        self._tell("measuring" if seconds is None else f"measuring until {seconds:g} s")
        give_up_at = self.now + PATIENCE_S * is_ever_steady
        if seconds is not None:
            self._run_until(self._started_at + seconds)
            self._over_time = self._measure()
        # However short the run, there has to be something to measure.
        steady_s = MEASURE_S if seconds is None else LEAST_MEASURE_S
        self.watch_until(lambda: self.now >= min(give_up_at, self._steady_since + steady_s))

    def watch_until(self, is_done: Callable[[], bool]) -> None:
        """Keep measuring until the condition holds, which is asked after each look."""
        self._look()
        while not is_done():
            self._run_until(self._next_look_at)

    def result(self) -> dict[str, Any]:
        """Return the status document, with what has been measured."""
        with self.lock:
            status, since = self.status(), min(self._steady_since, self.now - LEAST_MEASURE_S)
            order = {host: index for index, host in enumerate(self.scenario.topology.network.hosts)}
            for session in status["sessions"]:
                for listed in session["receivers"]:
                    receiver = self.receivers.get((session["name"], listed["at"]))
                    counted = receiver.counted() if receiver else {}
                    listed["measured_bps"] = 8 * receiver.rate(since) if receiver else 0.0
                    listed |= {
                        key: counted.get(key, 0) for key in ("lost", "repaired", "duplicates")
                    }
                    listed["first_packet_ms"] = counted.get("first_packet_ms")
                session["receivers"].sort(key=lambda listed: order.get(listed["at"], 0))
            over_time = {"over_time": self._over_time or self._measure()} if self._audience else {}
            return status | over_time | {"notes": self.notes}

    def _begin(self) -> None:
        """Make this moment the time 0."""
        with self.lock:
            self._started_at = self._next_look_at = self.now
            self._next_row_at = self.now + 0.9 * ROW_PERIOD_S
            self._audience = Audience(self.scenario.policy.sessions, self._started_at)
            self._first_counters = self.status().get("counters", {})
            carried = self._carried_bytes()
            self._first_bytes = sum(carried.values())
            if self._recorder:
                self._recorder.start(self._started_at, carried, self._machine())

    def _run_until(self, end: float) -> None:
        while True:
            if self.now >= self._next_look_at:
                self._look()
            if self.now >= end:
                return
            self._wait(min(end, self._next_look_at))

    def _look(self) -> None:
        """Add rows if they are due, and keep track of when the plan last changed."""
        with self.lock:
            now, counts = self.now, {key: r.counted() for key, r in self.receivers.items()}
            self._next_look_at = now + self.look_period_s
            if self._audience and now >= self._next_row_at:
                self._next_row_at = now + 0.9 * ROW_PERIOD_S
                self._add_rows(counts)
                if self._recorder:
                    carried = self._carried_bytes()
                    self._recorder.add_links(now, self.status(), self.capacities_bps, carried)
            plan = [(key, counted.get("planned_bps")) for key, counted in counts.items()]
            is_unanswered = not all(counted.get("layer_rates_bps") for counted in counts.values())
            is_waiting = now < self._quiet_from + 5 * is_unanswered
            if not self._is_settled() or plan != self._last_plan or is_waiting:
                self._steady_since = max(now, self._quiet_from) + SETTLE_S
            self._last_plan = plan

    def _add_rows(self, counts: Mapping[Key, Counted]) -> None:
        if self._audience:
            rows = [self._audience.take(key, counted) for key, counted in counts.items()]
            if self._recorder:
                self._recorder.add_receivers(filter(None, rows))

    def _leave(self, key: Key) -> None:
        if receiver := self.receivers.pop(key, None):
            receiver.stop()
            self._add_rows({key: receiver.counted()})
            if self._audience:
                self._audience.leave(key)

    def _measure(self) -> dict[str, Any]:
        """Return the measures from the time 0 until now."""
        assert self._audience
        with self.lock:
            self._add_rows({key: receiver.counted() for key, receiver in self.receivers.items()})
            seconds, counters = self.now - self._started_at, self.status().get("counters", {})
            bits = 8 * (sum(self._carried_bytes().values()) - self._first_bytes)
            measures = self._audience.measures()
        gained = {key: counters[key] - count for key, count in self._first_counters.items()}
        of_the_network = {
            "network_load_bps": bits / (seconds or 1),
            "openflow_messages": gained.get("messages"),
            "table_changes": gained.get("table_changes"),
            "most_table_entries": counters.get("most_entries"),
        }
        receivers = measures.pop("receivers")
        return {"seconds": seconds} | measures | of_the_network | {"receivers": receivers}
