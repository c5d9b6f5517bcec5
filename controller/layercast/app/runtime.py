"""The runtime connects the controller's logic to the real clock, the planner and other threads.

The controller runs on one thread only, the event thread, which runs the runtime's asyncio loop.
Other threads reach it through `post` and `call`.
"""

import asyncio
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import TYPE_CHECKING, TypeVar

from layercast import __version__
from layercast.app.history import History
from layercast.app.notices import Notices
from layercast.app.reloading import Reloader
from layercast.app.right_of_way import RightOfWay
from layercast.app.settings import Settings
from layercast.app.switches import Connection, Switches
from layercast.app.worker import Worker
from layercast.control import events
from layercast.control.changes import DrainsChanged
from layercast.control.chronicle import Chronicle
from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.status import capture_in_steps
from layercast.model.network import Topology
from layercast.model.pace import Pace
from layercast.model.status import Status
from layercast.model.warnings import Code, Finding, merged
from layercast.openflow import messages
from layercast.planner.job import Result

if TYPE_CHECKING:  # etcd's client is slow to import, and only a cluster needs it.
    from layercast.app.cluster import Cluster

T = TypeVar("T")

MAX_BATCH_S = 0.02  # Events that queue up are acted on together, but not later than this.
REBUILD_SPACING_S = 10.0  # the least time between two takeovers after internal errors

log = logging.getLogger(__name__)


class Runtime:
    """Owns the `Controller`, feeds it the switches' events, and carries out what it returns.

    A controller that raises an error may be left half changed. It is replaced by a new one, which
    takes over the running streams by a graceful restart.
    """

    def __init__(
        self,
        settings: Settings,
        read_topology: Callable[[], Topology] | None,
        probe: bool,
        cluster: "Cluster | None",
    ) -> None:
        self.settings, self.history = settings, History()
        right_of_way = RightOfWay()
        self.loop = asyncio.SelectorEventLoop(right_of_way)
        self.paced: Pace = right_of_way.paced
        self.switches = Switches(self.loop, self._claim_and_flush, self._handle_and_flush)
        self.report_seconds: deque[float] = deque(maxlen=4096)  # from a report to its messages
        self._probe, self._cluster = probe, cluster
        self._worker = Worker(methods=settings.methods)
        self._unflushed_since = inf  # when the first event of the present batch was handled
        self._timer: asyncio.TimerHandle | None = None
        self._mastered: set[int] = set()  # the switches that the controller may write to
        self._generation: int | None = None  # set while this controller leads a cluster
        self._notices = Notices()
        self._reloader = Reloader(settings, read_topology, self.history.add)
        self._handling_s, self._reports = 0.0, 0
        self._rebuilt_at, self._rebuild_at = -inf, inf
        self._chronicle = Chronicle(self.history.add, self._between_batches, self._findings)
        self._start_afresh()
        threading.Thread(target=self._watch_shapers, name="shapers", daemon=True).start()
        self.flush_soon()
        if cluster:
            cluster.campaign(self._reload_state, self._cluster_changed)

    # From any thread.

    @property
    def revision(self) -> object:
        """A value that compares unequal to an earlier one if the status may have changed."""
        cluster = self._cluster.describe() if self._cluster else None
        return self._controller.revision, list(self._findings()), cluster, self.settings.describe()

    def post(self, action: Callable[[], object]) -> None:
        """Have the event thread run the action soon, without waiting for it."""
        self.loop.call_soon_threadsafe(self._run_posted, action)

    def call(self, action: Callable[[], T]) -> T:
        """Run the action on the event thread, and return its result or raise its error."""
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(action())
            except Exception as error:
                future.set_exception(error)

        self.post(run)
        return future.result(timeout=30)

    def consult(self, question: Callable[[Controller], T]) -> T:
        """Answer a question about the controller, once that has acted on all events."""

        def ask() -> T:
            self._flush()
            return question(self._controller)

        return self.call(ask)

    def status(self) -> Status:
        """Return the controller's status, with what only this process knows added."""
        steps, snapshot = self.consult(capture_in_steps), None
        while snapshot is None:
            snapshot = self.consult(lambda _: next(steps))
        known = snapshot.document(self.paced)
        status: Status = {**known, "version": __version__, "stored": self.settings.describe()}
        for warning in merged(self._findings()):
            status["warnings"].append(warning["text"])
            status["warning_details"].append(warning)
        for switch in status["switches"]:
            if connected := self.switches.connected.get(int(switch["dpid"], 16)):
                switch["address"] = connected.connection.address[0]
        if self._cluster:
            status["cluster"] = self._cluster.describe()
        return status

    def _findings(self) -> Iterator[Finding]:
        yield from self._notices.shown()
        if error := self._reloader.error:
            yield Finding(Code.RELOAD_FAILED, "controller", error)
        if error := self.settings.store_error:
            yield Finding(Code.STORE_FAILED, "controller", f"changes are refused: {error}")
        if self._cluster and (error := self._cluster.error):
            yield Finding(Code.ETCD_FAILED, "etcd", f"etcd: {error}")

    def notice(self, code: Code, subject: str, text: str) -> None:
        """Raise a warning for a while."""
        self._notices.give(Finding(code, subject, text))

    @contextmanager
    def changing_settings(self) -> Iterator[None]:
        """Let the block change `settings`, and then apply them to the running controller."""
        yield
        self.call(self._configure)

    def reload(self) -> None:
        """Read the policy and the topology again. If either is wrong, both stay, with a warning."""
        with self.changing_settings():
            self._reloader.reload()

    def stop(self) -> None:
        """Prepare to exit. The switches keep their entries, so the streams go on."""
        self._worker.stop()
        if self._cluster:
            self._cluster.resign()

    def _watch_shapers(self) -> None:
        for rates_bps in self.switches.shapers.poll():
            self.post(partial(self._shapers_read, rates_bps))

    def _reload_state(self) -> None:
        with self.changing_settings():
            self.settings.reload_state()

    def _cluster_changed(self) -> None:
        self.post(self._follow_election)
        if self._cluster and not self._cluster.error:
            self.settings.store_groups()

    # On the event thread.

    def flush_soon(self) -> None:
        """Act on the events so far, once the other connections that are ready have been read."""
        now = time.monotonic()
        if self._unflushed_since == inf:
            self._unflushed_since = now
            self.loop.call_soon(self._flush_and_step)
        elif now - self._unflushed_since > MAX_BATCH_S:
            self._flush()
            self._unflushed_since = time.monotonic()

    def switch_up(self, event: events.SwitchUp, connection: Connection) -> bool:
        """Take over a switch that has connected, and return whether it is accepted."""
        if clash := self.switches.clash(event):
            self.notice(Code.DUPLICATE_DPID, f"{event.dpid:016x}", clash)
            connection.hang_up()
            return False
        if event.dpid in self.switches.connected:
            self._hang_up(event.dpid)
        log.info("switch %016x is connected", event.dpid)
        self.switches.add(event, connection)
        return True

    def switch_down(self, dpid: int) -> None:
        if dpid in self.switches.connected:
            log.warning("switch %016x is disconnected", dpid)
            self.handle(events.SwitchDown(dpid))
            self._mastered.discard(dpid)
            self.switches.remove(dpid)

    def became_master(self, dpid: int, generation: int) -> None:
        if generation == self._generation and dpid in self.switches.connected:
            self._take_over(dpid)

    def fenced(self) -> bool:
        """Step down, since a switch obeys a newer leader. Return whether there is a cluster."""
        if self._cluster and self._generation is not None:
            self._cluster.fenced()
            self._follow_election()
        return bool(self._cluster)

    def handle(self, event: events.Event) -> None:
        if isinstance(event, events.PortChanged) and event.dpid in self.switches.connected:
            self.switches.note_port(event.dpid, event.port)
        if event.dpid in self._mastered:
            started = time.monotonic()
            try:
                self._controller.handle(event, started)
            except Exception:
                self._rebuild()
            self._handling_s += time.monotonic() - started

    def _handle_and_flush(self, event: events.Event) -> None:
        self.handle(event)
        self.flush_soon()

    def _claim_and_flush(self, dpid: int) -> None:
        self._claim(dpid)
        self.flush_soon()

    def _run_posted(self, action: Callable[[], object]) -> None:
        try:
            action()
        except Exception:
            self._rebuild()
        self.flush_soon()

    def _flush_and_step(self) -> None:
        """End a batch of events, run one step of a task, and wait for whatever is due next."""
        self._unflushed_since = inf
        try:
            self._flush()
            if self._controller.step(time.monotonic()):
                self._flush()
        except Exception:
            self._rebuild()
        due = min(self._controller.next_due, self._rebuild_at)
        if self._timer is None or due < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self.loop.call_at(due, self._timer_expired)

    def _timer_expired(self) -> None:
        self._timer = None
        if self._unflushed_since == inf:
            self._flush_and_step()

    def _flush(self) -> None:
        """Send the controller's messages to the switches, and its planning job to the worker."""
        if time.monotonic() >= self._rebuild_at:
            self._rebuilt_at, self._rebuild_at = time.monotonic(), inf
            self._claim_all()
        controller, started = self._controller, time.monotonic()
        try:
            output = controller.flush(started)
        except Exception:
            self._rebuild()
            return
        if reports := controller.edge.membership.joins_and_leaves - self._reports:
            self._reports += reports
            self.report_seconds.append((self._handling_s + time.monotonic() - started) / reports)
        self._handling_s = 0.0
        for dpid, data in output.messages.items():
            self.switches.connected[dpid].connection.send(data)
        for dpid, names in output.reservations.items():
            self.switches.reserve_ports(dpid, names)
        for dpid in output.dead:
            log.warning("switch %016x has stopped answering", dpid)
            self._hang_up(dpid)
        if output.job:
            planned = partial(self._planned, controller)
            self._worker.submit(output.job, lambda result: self.post(partial(planned, result)))

    def _planned(self, controller: Controller, result: Result | None) -> None:
        if result is None:
            cause = self._worker.failure or "see the log"
            text = f"planning failed ({cause}); the current plan stays"
            self.notice(Code.PLANNING_FAILED, "controller", text)
        if controller is self._controller:
            controller.planned(result, time.monotonic())

    def _rebuild(self) -> None:
        """Drop the controller that has just raised an error. The switches keep their entries."""
        log.exception("an internal error")
        text = "an internal error (see the log); the state is rebuilt, and the streams go on"
        self.notice(Code.INTERNAL_ERROR, "controller", text)
        self._start_afresh()
        self._rebuild_at = max(time.monotonic(), self._rebuilt_at + REBUILD_SPACING_S)

    def _hang_up(self, dpid: int) -> None:
        self.switches.connected[dpid].connection.hang_up()
        self.switch_down(dpid)

    def _claim(self, dpid: int) -> None:
        """Give a switch to the controller. In a cluster, first claim the master role."""
        if not self._cluster:
            self._take_over(dpid)
        elif self._generation is not None:
            self.switches.connected[dpid].connection.send(messages.claim_master(self._generation))

    def _claim_all(self) -> None:
        for dpid in self.switches.ready():
            self._claim(dpid)

    def _between_batches(self, delay_s: float, action: Callable[[], None]) -> None:
        """Run an action after the delay, once the controller has acted on all events."""

        def run() -> None:
            if self._unflushed_since < inf:
                self._flush()
            action()

        self.loop.call_later(delay_s, run)

    def _start_afresh(self) -> None:
        """Make a new controller, which takes the streams over once it is given the switches."""
        self._topology, policy = self.settings.topology, self.settings.current.policy
        key, now = os.urandom(32), time.monotonic()
        self._controller = Controller(policy, self._topology, key, now, self._probe)
        self._mastered, self._reports = set(), 0
        self._apply_settings()
        self._chronicle.follow(self._controller)

    def _configure(self) -> None:
        try:
            if self.settings.topology is self._topology:
                self._apply_settings()
            else:  # Every name and capacity may depend on the topology file.
                self._start_afresh()
                self._claim_all()
        except Exception:
            self._rebuild()

    def _apply_settings(self) -> None:
        current, now = self.settings.current, time.monotonic()
        self._controller.configure(current.policy, current.overrides, now)
        self._controller.handle(DrainsChanged(current.state.drains), now)

    def _take_over(self, dpid: int) -> None:
        if self._rebuild_at < inf:
            return
        self._mastered.add(dpid)
        for event in self.switches.introduce(dpid):
            self.handle(event)

    def _shapers_read(self, rates_bps: Mapping[PortId, float | None]) -> None:
        for port, rate_bps in rates_bps.items():
            self.handle(events.ShaperRead(port.dpid, port.number, rate_bps))

    def _follow_election(self) -> None:
        assert self._cluster is not None
        generation = self._cluster.generation
        if generation == self._generation:
            return
        # A new leader begins with a graceful restart, from the entries that the switches hold.
        self._generation = generation
        self._chronicle.forget_audience()
        self._start_afresh()
        self._claim_all()
