"""The controller's side of the simulation: its connections to the switches, and its planning."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from math import inf

from layercast.control import events
from layercast.control.controller import Controller, Output
from layercast.experiments.simulation.decoding import of, split_messages
from layercast.experiments.simulation.fabric import Fabric
from layercast.experiments.simulation.timing import Timing
from layercast.model.methods import AddedMethods
from layercast.planner.job import Job, run_job

STEP_S = 0.001  # for one step of a task, so that events can fall between two steps
_INSTANT_S = 1e-6


class ControlChannel:
    """Does for a simulated controller what `app.runtime` does for a real one."""

    def __init__(
        self, controller: Controller, fabric: Fabric, timing: Timing, methods: AddedMethods
    ) -> None:
        self.controller, self.timing = controller, timing
        self._fabric, self._agenda, self._methods = fabric, fabric.agenda, methods
        self._inbox: deque[events.Event] = deque()
        self._job: tuple[float, Job] | None = None  # with the time at which it is done
        self._wake_at, self._next_step_at = inf, 0.0
        fabric.on_packet_in = self._packet_in

    def tell(self, happened: Iterable[events.Event]) -> None:
        """Send events from the switches to the controller."""
        self._agenda.after(self.timing.control_delay_s, self._arrive, happened)

    def wake(self, at: float) -> None:
        """Have the controller work at this time, or sooner."""
        if at < self._wake_at:
            self._wake_at = at
            self._agenda.at(at, self._work_if_due)

    def _packet_in(self, dpid: int, port: int, frame: bytes, cookie: int) -> None:
        arrives_at = self._agenda.now + self.timing.control_delay_s
        self.tell([events.PacketIn(dpid, port, frame, arrives_at, cookie)])

    def _arrive(self, happened: Iterable[events.Event]) -> None:
        self._inbox.extend(happened)
        self.wake(self._agenda.now)

    def _work_if_due(self) -> None:
        if self._agenda.now >= self._wake_at:
            self._wake_at = inf
            self._work()

    def _work(self) -> None:
        controller, now = self.controller, self._agenda.now
        if self._job and now >= self._job[0]:
            job, self._job = self._job[1], None
            job = job._replace(problem=replace(job.problem, methods=self._methods))
            controller.planned(run_job(job)._replace(seconds=self.timing.planning_s), now)
        if now >= self._next_step_at and controller.step(now):
            self._next_step_at = now + STEP_S
        while self._inbox:
            self._handle(self._inbox.popleft())
        self._carry_out(controller.flush(now))
        due = max(controller.next_due, self._next_step_at, now + _INSTANT_S)
        self.wake(min(due, self._job[0]) if self._job else due)

    def _handle(self, event: events.Event) -> None:
        self.controller.handle(event, self._agenda.now)

    def _carry_out(self, output: Output) -> None:
        if output.job:
            self._job = self._agenda.now + self.timing.planning_s, output.job
        if output.messages:
            self._agenda.after(self.timing.control_delay_s, self._deliver, output.messages)

    def _deliver(self, messages: dict[int, bytes]) -> None:
        answers: list[events.Event] = []
        for dpid, data in messages.items():
            for message in split_messages(data):
                answers += self._apply(dpid, message)
        if answers:
            self.tell(answers)

    def _apply(self, dpid: int, message: bytes) -> list[events.Event]:
        if message[1] == of.OFPT_PACKET_OUT:
            self._fabric.packet_out(dpid, message)
            return []
        return self._fabric.switches[dpid].apply(message)
