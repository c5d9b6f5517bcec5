"""Jobs and results on a pipe, in a form that is quick to write and to read.

Plain pickling takes the controller half a second per plan at 10,000 receivers. So an arc travels
once and is a number after that, a network travels as its changes, and receivers as bare tuples.
"""

import pickle
from dataclasses import replace
from typing import IO, Any

from layercast.model.network import Arc, Link, Network
from layercast.model.plan import Isolation, Receiver, SessionPlan
from layercast.model.session import Member
from layercast.planner.job import Job, Result


class _Numbers(dict[Arc | None, int]):
    def __init__(self) -> None:
        self.arcs: list[Any] = []

    def __missing__(self, arc: Arc | None) -> int:
        self.arcs.append(arc)
        return self.setdefault(arc, len(self.arcs) - 1)


class Courier:
    """One end of the pipe. The two ends must take turns, which keeps their numbers alike."""

    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self._reader, self._writer = reader, writer
        self._numbers = _Numbers()
        self._shared_arcs = 0  # how many the other end knows
        self._network = Network()  # the one last sent or received

    def send_job(self, job: Job) -> None:
        old, new = self._network, job.problem.network
        changes = None
        if new is not old:
            links: dict[Arc, Link | None] = dict.fromkeys(old.links.keys() - new.links.keys())
            links |= {arc: link for arc, link in new.links.items() if old.links.get(arc) != link}
            changes, self._network = (links, new.switches, new.hosts, new.failed), new
        self._send((replace(job.problem, network=Network()), changes, job.stale, len(job.in_force)))
        for plan in job.in_force.values():
            self._send_plan(plan)

    def receive_job(self) -> Job:
        problem, changes, stale, count = self._receive()
        if changes:
            changed, switches, hosts, failed = changes
            links = {a: link for a, link in {**self._network.links, **changed}.items() if link}
            self._network = Network(switches, hosts, links, failed).in_order()
        in_force = {plan.session.name: plan for plan in self._receive_plans(count)}
        return Job(replace(problem, network=self._network), in_force, stale)

    def send_result(self, result: Result | None) -> None:
        self._send(result and (len(result.rerouted), len(result.annotated), *result[2:]))
        for plan in result.rerouted + result.annotated if result else ():
            self._send_plan(plan)

    def receive_result(self) -> Result | None:
        if (head := self._receive()) is None:
            return None
        rerouted, annotated, *rest = head
        return Result(self._receive_plans(rerouted), self._receive_plans(annotated), *rest)

    def _send_plan(self, plan: SessionPlan) -> None:
        number = self._numbers.__getitem__
        arcs = [[[*map(number, strand.arcs)] for strand in layer.strands] for layer in plan.layers]
        receivers = [
            (tuple(member), rate_bps, [*map(number, path)], number(bottleneck), shared, layers)
            for member, (rate_bps, path, bottleneck, shared), layers in plan.receivers
        ]
        layers = tuple(
            layer._replace(strands=tuple(strand._replace(arcs=()) for strand in layer.strands))
            for layer in plan.layers
        )
        self._send((replace(plan, layers=layers, receivers=()), arcs, receivers))

    def _receive_plans(self, count: int) -> list[SessionPlan]:
        return [self._unpack_plan(*self._receive()) for _ in range(count)]

    def _unpack_plan(self, bare: SessionPlan, arcs: list, packed: list) -> SessionPlan:
        arc = self._numbers.arcs.__getitem__
        layers = []
        for layer, listed in zip(bare.layers, arcs, strict=True):
            pairs = zip(layer.strands, listed, strict=True)
            strands = (strand._replace(arcs=tuple(map(arc, numbers))) for strand, numbers in pairs)
            layers.append(layer._replace(strands=tuple(strands)))
        receivers = [
            Receiver(
                Member(*member), Isolation(rate, tuple(map(arc, path)), arc(neck), shared), held
            )
            for member, rate, path, neck, shared, held in packed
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
