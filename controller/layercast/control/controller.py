"""The controller, which passes changes between its subjects and runs their steps in order.

Theory of operation

Seven *subjects* each own some parts: topology, edge, traffic, multicast, routers, switching and
recovery. A subject may read another, but never alters it. It posts a typed change (`changes`) to
the one `queue` instead. Each subject lists in `_subscribe` the changes that it handles, and they
hear of a change in the order above. That is the order in which they depend on each other, so
whatever a handler reads has already taken the change in. The changes that a handler posts are
delivered next, before any that were waiting.

A handler does little: it updates its records, and marks what has to be worked out again. The costly
work waits for `flush`, and so is done once for a whole batch of events. Its steps are these:

1. The timers run, since they may find that a member has expired or a link has failed.
2. The network is mapped anew, and broken trees are repaired. That comes before the joins, so that
   no one is grafted onto a failed link, or takes capacity that a repair needs.
3. Leaves and then joins are applied to the live plan, so that a join can use what a leave frees.
   The plain groups are routed too.
4. The routers' feeds take what capacity the receivers have left.
5. The trees are written to the switches, and the agents are told. The plain groups are then held to
   what those trees leave. The routers are asked for a group only after that, so that its first
   packets find their entries.
6. The rollout asks the switches to confirm what has just been written. It comes last, so that a
   sender never raises its rate before the trees are ready.

Steps 4 to 6 are left out during a graceful restart, while an earlier run's trees carry the streams.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from layercast.control.changes import DrainsChanged, PolicyChanged
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import Event, PortId
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.recovery.subject import RecoverySubject
from layercast.control.routers.subject import RoutersSubject
from layercast.control.switching.subject import SwitchingSubject
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.subject import TrafficSubject
from layercast.model.network import Network, Topology
from layercast.model.session import Overrides, Policy
from layercast.planner.job import Job, Result
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan


class Output(NamedTuple):
    """What the controller asks its owner to do."""

    messages: dict[int, bytes]  # the bytes to send to each switch
    job: Job | None  # a plan to compute elsewhere, whose result goes to `planned`
    dead: list[int]  # the switches whose connections are to be closed
    reservations: dict[int, frozenset[str]]  # by switch, the ports to keep in-band control off


class Controller:
    """The whole control logic, without sockets or threads.

    Its owner gives it events with `handle`, and then calls `flush` for the messages that follow.
    """

    def __init__(
        self, policy: Policy, topology: Topology | None, key: bytes, now: float, probe: bool = True
    ) -> None:
        """`key` signs LLDP, and should be random. Without `probe`, no packet train is sent."""
        self.context = context = Context(key, now)
        self._queue = context.queue
        declared = topology or Topology(Network())
        live = LivePlan(Network(), policy.headroom)  # Only multicast alters the live plan.
        feeds = Feeds(live.loads)  # Only routers alters the feeds.

        # The functions that are passed here let a subject read one that is constructed after it.
        self.topology = TopologySubject(context, declared, self._is_idle if probe else None)
        self.edge = EdgeSubject(
            context,
            self.topology,
            is_receiver=lambda host: self.multicast.receivers.is_receiver(host),
            has_paths=lambda host: self.switching.unicast.has_paths(host),
        )
        self.traffic = TrafficSubject(context, self.topology, self.edge, self._entrances)
        self.multicast: MulticastSubject = MulticastSubject(
            context,
            self.topology,
            self.edge,
            self.traffic,
            live,
            feeds,
            is_deferring=lambda: self.recovery.restart.defers_changes,
            cross_traffic=lambda: self.switching.cross_traffic(),
            spare_bps=lambda arc: self.switching.budget.spare_bps(arc),
        )
        earlier = context, self.topology, self.edge, self.multicast
        self.routers = RoutersSubject(*earlier, feeds)
        self.switching: SwitchingSubject = SwitchingSubject(
            context, self.topology, self.edge, self.traffic, self.multicast
        )
        self.recovery: RecoverySubject = RecoverySubject(*earlier, self.switching)
        self.configure(policy, {}, now)

    @property
    def revision(self) -> int:
        """A number that grows whenever the status may have changed. Any thread may read it."""
        return self._queue.revision

    @property
    def next_due(self) -> float:
        """The time by which `flush` and `step` must be called, even if no event comes."""
        return self.context.clock.next_due

    @property
    def is_settled(self) -> bool:
        """Whether all that has happened so far is planned and installed."""
        if self.topology.discovery.has_changes or self.recovery.restart.is_relearning:
            return False
        return self.multicast.is_settled and self.switching.is_settled

    def configure(self, policy: Policy, overrides: Overrides, now: float) -> None:
        """Apply a policy and the operator's overrides. Only what differs is changed."""
        self.handle(PolicyChanged(policy, overrides), now)

    def handle(self, event: Event | PolicyChanged | DrainsChanged, now: float) -> None:
        """Show an event to the subjects. Its effects on the trees wait for `flush`."""
        self.context.clock.advance(now)
        self._queue.post(event)
        self._queue.deliver()

    def flush(self, now: float) -> Output:
        """Act on everything that has happened since the last call, in the module's six steps."""
        clock, outbox = self.context.clock, self.context.outbox
        clock.advance(now)
        self._run(clock.run_due)
        self._update_network()
        self._run(self.multicast.update_live_plan, self.switching.plain_groups.route)
        if not self.recovery.restart.defers_changes:
            self._run(
                self.routers.feeds.update,
                self.multicast.forwarding.install,
                self.multicast.loss_repair.install,
                self.switching.plain_groups.install,
                self.switching.return_paths.install,
                self.routers.proxy.report_changes,
                self.multicast.rollout.raise_rates_when_confirmed,
            )
        job = self.multicast.replanner.take_job()
        clock.resume_waiting_tasks()
        return Output(outbox.take(), job, outbox.take_hung_up(), outbox.take_reservations())

    def step(self, now: float) -> bool:
        """Run one step of a task. Return whether there was one; if so, `flush` must follow."""
        self.context.clock.advance(now)
        has_stepped = self.context.clock.step()
        self._queue.deliver()
        return has_stepped

    def planned(self, result: Result | None, now: float) -> None:
        """Take the result of the latest job, or None if planning has failed."""
        self.context.clock.advance(now)
        if result:
            self._run(partial(self.recovery.check_plan, result))
        self._update_network()  # A change of the network makes the result outdated.
        self._run(partial(self.multicast.replanner.finish, result))

    def _update_network(self) -> None:
        if self.topology.discovery.has_changes:
            # The first two steps decide which links the map may use, and a failure can alter that.
            self._run(
                self.topology.segments.review,
                self.recovery.avoidance.review,
                self.topology.update_network,
            )

    def _run(self, *steps: Callable[[], object]) -> None:
        for step in steps:
            step()
            self._queue.deliver()

    def _entrances(self) -> set[int]:
        """Return the switches at which traffic enters whose rate must be known each second."""
        return self.multicast.entrances() | self.switching.entrances()

    def _is_idle(self, port: PortId) -> bool:
        """Return whether no stream leaves by the port, so that a packet train can harm none."""
        arc = self.topology.network_map.arc_from(port)
        is_busy = arc and (self.multicast.uses(arc) or self.switching.plain_groups.uses(arc))
        return not (is_busy or self.recovery.restart.is_relearning)
