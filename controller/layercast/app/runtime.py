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
from layercast.app.settings import Settings
from layercast.app.switches import Connection, Switches
from layercast.app.worker import Worker
from layercast.control import events, playlist
from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.status import Snapshot, capture
from layercast.model.errors import InputError
from layercast.model.network import Topology
from layercast.model.status import Status
from layercast.openflow import messages
from layercast.planner.job import Result

if TYPE_CHECKING:  # etcd's client is slow to import, and only a cluster needs it.
    from layercast.app.cluster import Cluster

T = TypeVar("T")

MAX_BATCH_S = 0.02  # Events that queue up are acted on together, but not later than this.
NOTICE_SHOWN_S = 30.0
REBUILD_SPACING_S = 10.0  # the least time between two takeovers after internal errors

log = logging.getLogger(__name__)


class Runtime:
    """Owns the `Controller`, feeds it the switches' events, and carries out what it returns.

    A controller that raises an error may be left half changed. It is replaced by a new one, which
    takes over the running streams by a graceful restart.
    """

    def __init__(
        self, settings: Settings, topology: Topology | None, probe: bool, cluster: "Cluster | None"
    ) -> None:
        self.settings = settings
        self.loop = asyncio.new_event_loop()
        self.switches = Switches(self.loop, self._claim_and_flush, self._handle_and_flush)
        self.report_seconds: deque[float] = deque(maxlen=4096)  # from a report to its messages
        self._topology, self._probe, self._cluster = topology, probe, cluster
        self._worker = Worker(methods=settings.methods)
        self._unflushed_since = inf  # when the first event of the present batch was handled
        self._timer: asyncio.TimerHandle | None = None
        self._mastered: set[int] = set()  # the switches that the controller may write to
        self._generation: int | None = None  # set while this controller leads a cluster
        self._notices: dict[str, float] = {}  # the time at which each was last given
        self._policy_error = ""
        self._handling_s, self._reports = 0.0, 0
        self._rebuilt_at, self._rebuild_at = -inf, inf
        self._controller = self._new_controller()
        threading.Thread(target=self._watch_shapers, name="shapers", daemon=True).start()
        self.flush_soon()
        if cluster:
            cluster.campaign(self._reload_state, self._cluster_changed)

    # From any thread.

    @property
    def revision(self) -> object:
        """A value that compares unequal to an earlier one if the status may have changed."""
        cluster = self._cluster.describe() if self._cluster else None
        errors = self._policy_error, self.settings.store_error
        return self._controller.revision, self._notices, errors, cluster, self.settings.describe()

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

    def status(self) -> Status:
        """Return the controller's status, with what only this process knows added."""
        known = self.call(self._capture).document()
        status: Status = {**known, "version": __version__, "stored": self.settings.describe()}
        status["warnings"] += self._warnings()
        if self._cluster:
            status["cluster"] = self._cluster.describe()
        return status

    def _warnings(self) -> Iterator[str]:
        recent = time.monotonic() - NOTICE_SHOWN_S
        yield from (text for text, at in list(self._notices.items()) if at > recent)
        if self._policy_error:
            yield f"the policy was not reloaded: {self._policy_error}"
        if self.settings.store_error:
            yield f"changes are refused: {self.settings.store_error}"
        if self._cluster and self._cluster.error:
            yield f"etcd: {self._cluster.error}"

    def programmes(self) -> list[playlist.Programme]:
        return self.call(lambda: playlist.programmes(self._controller))

    def notice(self, text: str) -> None:
        """Log a warning, and show it in the status for a while."""
        now = time.monotonic()
        recent = {t: at for t, at in list(self._notices.items())[-20:] if now - at < NOTICE_SHOWN_S}
        if text not in recent:
            log.warning("%s", text)
        self._notices = recent | {text: now}

    @contextmanager
    def changing_settings(self) -> Iterator[None]:
        """Let the block change `settings`, and then apply them to the running controller."""
        yield
        self.call(self._configure)

    def reload_policy(self) -> None:
        """Read the policy file again. If it is wrong, the old policy stays, with a warning."""
        try:
            with self.changing_settings():
                self.settings.reload_policy()
            self._policy_error = ""
            log.info("the policy is reloaded")
        except InputError as error:
            self._policy_error = str(error)
            log.error("%s; the old policy stays", error)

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
            self.notice(clash)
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
            for dpid in self.switches.ready():
                self._claim(dpid)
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
            self.notice(f"planning failed ({cause}); the current plan stays")
        if controller is self._controller:
            controller.planned(result, time.monotonic())

    def _rebuild(self) -> None:
        """Drop the controller that has just raised an error. The switches keep their entries."""
        log.exception("an internal error")
        self.notice("an internal error (see the log); the state is rebuilt, and the streams go on")
        self._mastered, self._controller = set(), self._new_controller()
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

    def _capture(self) -> Snapshot:
        self._flush()
        return capture(self._controller)

    def _new_controller(self) -> Controller:
        current, now = self.settings.current, time.monotonic()
        controller = Controller(current.policy, self._topology, os.urandom(32), now, self._probe)
        controller.configure(current.policy, current.overrides, now)
        self._reports = 0
        return controller

    def _configure(self) -> None:
        current = self.settings.current
        try:
            self._controller.configure(current.policy, current.overrides, time.monotonic())
        except Exception:
            self._rebuild()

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
        self._generation, self._mastered = generation, set()
        self._controller = self._new_controller()
        for dpid in self.switches.ready():
            self._claim(dpid)
