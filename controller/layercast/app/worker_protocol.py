"""The protocol on the pipe between the controller and its planning process.

Plain pickling would cost the controller half a second per plan at 10,000 receivers. So each arc is
sent once and referred to by number afterwards, a network is sent as its changes, and receivers are
sent as bare tuples.
"""

import pickle
import sys
from dataclasses import replace
from typing import IO, Any

import cloudpickle

from layercast.model.methods import AddedMethods
from layercast.model.network import Arc, Link, Network
from layercast.model.plan import IsolatedRate, Receiver, SessionPlan
from layercast.model.session import Member
from layercast.planner.job import Job, Result


class _ArcNumbers(dict[Arc | None, int]):
    """Gives each arc a number when it is first looked up. `arcs` maps the numbers back."""

    def __init__(self) -> None:
        self.arcs: list[Any] = []

    def __missing__(self, arc: Arc | None) -> int:
        self.arcs.append(arc)
        return self.setdefault(arc, len(self.arcs) - 1)


class WorkerProtocol:
    """One end of the pipe. The two ends must take turns, so that they number the arcs alike."""

    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self._reader, self._writer = reader, writer
        self._numbers = _ArcNumbers()
        self._shared_arcs = 0  # the number of arcs that the other end knows
        self._network = Network()  # the one last sent or received

    def send_methods(self, methods: AddedMethods) -> None:
        """Send what a new process must know first. Functions that it cannot import go as code."""
        self._send((sys.path, cloudpickle.dumps(methods)))

    def receive_methods(self) -> AddedMethods:
        sys.path[:], pickled = self._receive()
        return pickle.loads(pickled)

    def send_job(self, job: Job) -> None:
        old, new = self._network, job.problem.network
        changes = None
        if new is not old:
            links: dict[Arc, Link | None] = dict.fromkeys(old.links.keys() - new.links.keys())
            links |= {arc: link for arc, link in new.links.items() if old.links.get(arc) != link}
            # By number, since a lookup is quickest if plans and network share their arcs.
            numbered = [(self._numbers[arc], link) for arc, link in links.items()]
            changes, self._network = (numbered, new.switches, new.hosts, new.failed), new
        outline = job._replace(problem=replace(job.problem, network=Network()), current={})
        self._send((outline, changes, len(job.current)))
        for plan in job.current.values():
            self._send_plan(plan)

    def receive_job(self) -> Job:
        job, changes, count = self._receive()
        if changes:
            numbered, switches, hosts, failed = changes
            changed = {self._numbers.arcs[number]: link for number, link in numbered}
            links = {a: link for a, link in {**self._network.links, **changed}.items() if link}
            self._network = Network(switches, hosts, links, failed).in_order()
        current = {plan.session.name: plan for plan in self._receive_plans(count)}
        return job._replace(problem=replace(job.problem, network=self._network), current=current)

    def send_result(self, result: Result | str) -> None:
        """Send the result, or the reason why there is none."""
        if isinstance(result, str):
            self._send(result)
            return
        counts = len(result.rerouted), len(result.annotated)
        self._send((*counts, result.cross_shares, result.seconds))
        for plan in result.rerouted + result.annotated:
            self._send_plan(plan)

    def receive_result(self) -> Result | str:
        if isinstance(head := self._receive(), str):
            return head
        rerouted_count, annotated_count, cross_shares, seconds = head
        rerouted = self._receive_plans(rerouted_count)
        return Result(rerouted, self._receive_plans(annotated_count), cross_shares, seconds)

    def _send_plan(self, plan: SessionPlan) -> None:
        number = self._numbers.__getitem__
        arcs = [
            [[*map(number, substream.arcs)] for substream in layer.substreams]
            for layer in plan.layers
        ]
        receivers = [
            (tuple(member), rate, [*map(number, path)], number(bottleneck), shared, alone, layers)
            for member, (rate, path, bottleneck, shared, alone), layers in plan.receivers
        ]
        layers = tuple(
            layer._replace(
                substreams=tuple(substream._replace(arcs=()) for substream in layer.substreams)
            )
            for layer in plan.layers
        )
        self._send((replace(plan, layers=layers, receivers=()), arcs, receivers))

    def _receive_plans(self, count: int) -> list[SessionPlan]:
        return [self._unpack_plan(*self._receive()) for _ in range(count)]

    def _unpack_plan(self, bare: SessionPlan, arcs: list, packed: list) -> SessionPlan:
        arc = self._numbers.arcs.__getitem__
        layers = []
        for layer, listed in zip(bare.layers, arcs, strict=True):
            pairs = zip(layer.substreams, listed, strict=True)
            substreams = (
                substream._replace(arcs=tuple(map(arc, numbers))) for substream, numbers in pairs
            )
            layers.append(layer._replace(substreams=tuple(substreams)))
        receivers = [
            Receiver(
                Member(*member),
                IsolatedRate(rate_bps, tuple(map(arc, path)), arc(bottleneck), shared, alone_bps),
                granted,
            )
            for member, rate_bps, path, bottleneck, shared, alone_bps, granted in packed
        ]
        return replace(bare, layers=tuple(layers), receivers=tuple(receivers))

    def _send(self, content: object) -> None:
        new_arcs, self._shared_arcs = self._numbers.arcs[self._shared_arcs :], len(self._numbers)
        pickle.dump((new_arcs, content), self._writer)
        self._writer.flush()

    def _receive(self) -> Any:
        new_arcs, content = pickle.load(self._reader)
        for arc in new_arcs:
            self._numbers.__missing__(arc)
        self._shared_arcs = len(self._numbers)
        return content
