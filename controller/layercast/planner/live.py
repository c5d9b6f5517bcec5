"""The fast path: grafts, prunes and repairs at today's rates, never beyond the links' room.

What this cannot do at once (new rates, fair shares, cheaper trees) `compose` does a moment later.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf

from layercast.model.network import Arc, Network
from layercast.model.plan import (
    Isolation,
    Layer,
    Plan,
    Receiver,
    SessionPlan,
    Strand,
    summed_loads_bps,
)
from layercast.model.session import MAX_LAYERS, Member, Session
from layercast.model.units import fits
from layercast.planner.delivery import NOT_YET_PLANNED, Delivery, HasRoom, StrandId
from layercast.planner.isolation import isolate
from layercast.planner.layering import allowance_bps, choose_rates, may_add
from layercast.planner.ledger import Ledger
from layercast.rates.widest import WidestPaths

Orphans = dict[tuple[str, str], None]  # (session, host), in order


class LivePlan:
    def __init__(self, network: Network, headroom: float) -> None:
        self.network, self.headroom = network, headroom
        self.deliveries: dict[str, Delivery] = {}
        self.loads_bps: dict[Arc, float] = {}
        self.cross_bps: Mapping[Arc, float] = {}
        self.changed: set[str] = set()  # sessions whose trees, rates or receivers may have changed

    def snapshot(self) -> Plan:
        sessions = tuple(delivery.snapshot() for delivery in self.deliveries.values())
        return Plan(self.network, sessions, self.cross_bps)

    def open(self, session: Session, source: str | None) -> None:
        """Start a session afresh, with the members that it has."""
        old = self.deliveries.get(session.name)
        members = [receiver.member for receiver in old.receivers.values()] if old else []
        self._replace(_without_receivers(session, source, session.layer_rates_bps))
        for member in members:
            asks = tuple(layer for layer in member.asks if layer < session.layer_count)
            self.join(session.name, member._replace(asks=asks))

    def redefine(self, session: Session) -> None:
        """Take new settings. The trees stay, unless the settings leave them meaningless."""
        old = self.deliveries.get(session.name)
        if (
            old
            and _shape(old.session) == _shape(session)
            and len(old.rates_bps) <= session.layer_count
        ):
            self._replace(replace(old.snapshot(), session=session))
        else:
            self.open(session, old.plan.source if old else None)

    def close(self, name: str) -> None:
        self.deliveries.pop(name).close()
        self.changed.add(name)

    def join(self, name: str, member: Member) -> None:
        """A new member, or one that asks or reports something new."""
        delivery = self.deliveries[name]
        known = delivery.receivers.get(member.host)
        if known and known.member.node != member.node:
            delivery.forget(member.host)
            known = None
        if not delivery.rates_bps and delivery.plan.source:
            delivery = self._first_rate(delivery, member)
        isolation = known.isolation if known and known.isolation.path else NOT_YET_PLANNED
        delivery.record(Receiver(member, isolation, known.layers if known else ()))
        self._serve(delivery, member.host)
        self.changed.add(name)

    def leave(self, name: str, host: str) -> None:
        if host in self.deliveries[name].receivers:
            self.deliveries[name].forget(host)
            self.changed.add(name)

    def set_network(self, network: Network, changed: Iterable[Arc]) -> set[str]:
        """Route around what no longer fits. Returns the sessions that this touched."""
        old, self.network = self.network, network
        loaded = [arc for arc in changed if arc in self.loads_bps]
        lost = [arc for arc in loaded if not network.capacity_bps(arc)]
        retimed = [
            arc
            for arc in loaded
            if network.capacity_bps(arc) and network.links[arc].delay_s != old.links[arc].delay_s
        ]
        for delivery in self.deliveries.values():
            for tree in delivery.trees.values():
                tree.network = network
        broken = [
            (strand, name, arc)
            for name, delivery in self.deliveries.items()
            for arc in (lost + retimed if retimed and delivery.session.minds_delay else lost)
            for strand in delivery.strands_on(arc)
        ]
        orphans = self._mend(broken) | self._shed(loaded)
        return self._repair(orphans) | {name for _, name, _ in broken}

    def withdraw(self, plan: SessionPlan) -> None:
        """The first half of a change: take from each receiver the layers that it is to lose."""
        delivery = self.deliveries[plan.session.name]
        for member, isolation, layers in plan.receivers:
            held = delivery.receivers.get(member.host)
            if held and held.member == member:
                delivery.record(held._replace(isolation=isolation))
                delivery.release(member.host, set(held.layers).difference(layers))
        self.changed.add(plan.session.name)

    def has_room_for(self, plan: SessionPlan) -> bool:
        """Whether the plan could take its session's place, beside the others as they are now."""
        delivery = self.deliveries[plan.session.name]
        has_room = self._room(_tolerance(delivery))
        return all(
            has_room(arc, load_bps) or has_room(arc, load_bps - delivery.load_bps(arc))
            for arc, load_bps in summed_loads_bps(plan.layers).items()
        )

    def annotate(self, plan: SessionPlan) -> None:
        """Take what a new plan says about the trees in force, which stay."""
        delivery = self.deliveries[plan.session.name]
        delivery.plan = replace(delivery.plan, coding=plan.coding, notes=plan.notes)
        for member, isolation, _ in plan.receivers:
            held = delivery.receivers.get(member.host)
            if held and held.member == member:
                delivery.record(held._replace(isolation=isolation))

    def adopt(self, plans: Iterable[SessionPlan]) -> set[str]:
        """The second half: take the new trees, and catch up with what happened meanwhile.

        Returns the sessions that had to be adjusted, and so deserve another look.
        """
        members = {}
        for plan in plans:
            name = plan.session.name
            members[name] = {h: r.member for h, r in self.deliveries[name].receivers.items()}
            self._replace(plan)
        adjusted = set()
        for name, wanted in members.items():
            for host in self.deliveries[name].receivers.keys() - wanted.keys():
                self.leave(name, host)
                adjusted.add(name)
        arcs = {
            a: None for n in members for t in self.deliveries[n].trees.values() for a in t.arcs()
        }
        adjusted |= self._repair(self._shed(arcs))
        for name, wanted in members.items():
            for host, member in wanted.items():
                planned = self.deliveries[name].receivers.get(host)
                if planned is None or planned.member != member:
                    self.join(name, member)
                    adjusted.add(name)
        return adjusted

    def _replace(self, plan: SessionPlan) -> Delivery:
        name = plan.session.name
        if name in self.deliveries:
            self.deliveries[name].close()
        self.deliveries[name] = Delivery(self.network, plan, self.loads_bps)
        self.changed.add(name)
        return self.deliveries[name]

    def _first_rate(self, delivery: Delivery, member: Member) -> Delivery:
        """With no rates yet, one layer to suit this member saves it the wait for a plan."""
        session, source = delivery.session, delivery.plan.source
        assert source is not None
        path = WidestPaths(self.network, source).to(member.node, member.max_delay_s)
        ledger = Ledger(self.network, self.headroom)
        for taken in (self.loads_bps, self.cross_bps):
            ledger.hold(id(taken), {arc: taken.get(arc, 0.0) for arc in path or ()})
        rates_bps = choose_rates(
            session, [Receiver(member, isolate(session, member, path, ledger))]
        )
        waiting = tuple(delivery.receivers.values())
        return self._replace(
            replace(_without_receivers(session, source, rates_bps), receivers=waiting)
        )

    def _limit_bps(self, arc: Arc, tolerance: float) -> float:
        usable_bps = self.network.capacity_bps(arc) * (1 - self.headroom)
        return (usable_bps - self.cross_bps.get(arc, 0.0)) / (1 - tolerance)

    def _room(self, tolerance: float, top_layer: int = MAX_LAYERS) -> HasRoom:
        """Layers above `top_layer` count as gone, since they would give way."""

        def has_room(arc: Arc, more_bps: float) -> bool:
            limit_bps = self._limit_bps(arc, tolerance)
            if fits(self.loads_bps.get(arc, 0.0) + more_bps, limit_bps):
                return True
            if top_layer == MAX_LAYERS or arc not in self.loads_bps:
                return False
            staying = (
                delivery.strand_rate_bps(strand)
                for delivery in self.deliveries.values()
                for strand in delivery.strands_on(arc)
                if strand[0] <= top_layer
            )
            return fits(sum(staying) + more_bps, limit_bps)

        return has_room

    def _serve(self, delivery: Delivery, host: str) -> None:
        """Give the receiver what it may have and can be sent, and nothing else."""
        session, rates_bps = delivery.session, delivery.rates_bps
        member, isolation, held = delivery.receivers[host]
        asks = [layer for layer in member.asks if layer < len(rates_bps)]
        allowance = _allowance_bps(delivery, host)
        has_room = self._room(session.loss_tolerance)
        if session.replicated:
            options = [layer for layer in asks if fits(rates_bps[layer], allowance)]
            if tuple(options[-1:]) != held:
                delivery.release(host, held)
                any(delivery.graft(member, layer, has_room) for layer in reversed(options))
        else:
            delivery.release(host, set(held).difference(asks))
            kept: list[int] = []
            for layer in asks:
                if may_add(session, rates_bps, kept, layer, allowance):
                    if layer in held or delivery.graft(member, layer, has_room):
                        kept.append(layer)
                elif layer in held:
                    delivery.release(host, (layer,))
        if not isolation.path:
            receiver = delivery.receivers[host]
            delivery.record(receiver._replace(isolation=self._estimate(delivery, receiver)))

    def _estimate(self, delivery: Delivery, receiver: Receiver) -> Isolation:
        """Stands in for the isolated rate until the next plan: the receiver's own link, at most."""
        steps = self.network.steps_into.get(receiver.member.node)
        if not steps or delivery.plan.source is None:
            return Isolation(0.0)
        arc = steps[0][1]
        rate_bps = min(receiver.member.reported_bps, self._limit_bps(arc, 0.0))
        return Isolation(sum(delivery.rates_bps) if rate_bps == inf else rate_bps, (), arc)

    def _mend(self, broken: list[tuple[StrandId, str, Arc]]) -> Orphans:
        """Lower layers first, and from the leaves inwards. What cannot be mended whole is cut."""

        def order(place: tuple[StrandId, str, Arc]) -> tuple[StrandId, int]:
            strand, name, arc = place
            return strand, -len(self.deliveries[name].trees[strand].path_to(arc.head))

        orphans: Orphans = {}
        for strand, name, arc in sorted(broken, key=order):
            delivery = self.deliveries[name]
            if strand in delivery.strands_on(arc):
                self.changed.add(name)
                has_room = self._room(delivery.session.loss_tolerance)
                if delivery.session.minds_delay or not delivery.mend(strand, arc, has_room):
                    orphans |= self._cut(name, strand, arc)
        return orphans

    def _shed(self, arcs: Iterable[Arc]) -> Orphans:
        """Relieve overloaded arcs, upper layers first."""
        orphans: Orphans = {}
        for arc in arcs:
            while arc in self.loads_bps and not fits(self.loads_bps[arc], self._limit_bps(arc, 0)):
                users = [
                    (s, name) for name, d in self.deliveries.items() for s in d.strands_on(arc)
                ]
                tolerance = max(_tolerance(self.deliveries[name]) for _, name in users)
                if fits(self.loads_bps[arc], self._limit_bps(arc, tolerance)):
                    break
                strand, name = max(users)
                orphans |= self._cut(name, strand, arc)
        return orphans

    def _cut(self, name: str, strand: StrandId, arc: Arc) -> Orphans:
        self.changed.add(name)
        return dict.fromkeys((name, host) for host in self.deliveries[name].cut(strand, arc))

    def _repair(self, orphans: Orphans) -> set[str]:
        """Reconnect everyone's base layer before anyone's second, even at upper layers' expense."""
        for layer in range(max((len(d.rates_bps) for d in self.deliveries.values()), default=0)):
            for name, host in list(orphans):
                delivery = self.deliveries[name]
                member, _, held = delivery.receivers[host]
                session, rates_bps = delivery.session, delivery.rates_bps
                asked = layer < len(rates_bps) and layer in member.asks
                if session.replicated or layer in held or not asked:
                    continue
                lower, tolerance = [k for k in held if k < layer], session.loss_tolerance
                if (
                    may_add(session, rates_bps, lower, layer, _allowance_bps(delivery, host))
                    and not delivery.graft(member, layer, self._room(tolerance))
                    and delivery.graft(member, layer, self._room(tolerance, top_layer=layer))
                ):
                    trees = (tree for (k, _), tree in delivery.trees.items() if k == layer)
                    orphans |= self._shed([arc for tree in trees for arc in tree.arcs()])
        for name, host in orphans:
            self._serve(self.deliveries[name], host)
        return {name for name, _ in orphans}


def _without_receivers(
    session: Session, source: str | None, rates_bps: Iterable[float]
) -> SessionPlan:
    if source is None:
        return SessionPlan(session)
    return SessionPlan(
        session, source, tuple(Layer(r, (Strand(source, r, ()),)) for r in rates_bps)
    )


def _shape(session: Session) -> tuple:
    return session.group, session.mode, session.coded


def _allowance_bps(delivery: Delivery, host: str) -> float:
    member, isolation, _ = delivery.receivers[host]
    rate_bps = member.reported_bps
    if isolation.path and not delivery.session.layer_rates_bps:
        rate_bps = min(rate_bps, isolation.rate_bps)
    return allowance_bps(delivery.session, delivery.rates_bps, member, rate_bps)


def _tolerance(delivery: Delivery) -> float:
    own = (settings.loss_tolerance or 0.0 for settings in delivery.session.receivers.values())
    return max([delivery.session.loss_tolerance, *own])
