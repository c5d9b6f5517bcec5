"""The live plan: the trees and rates that a running controller uses now.

This is the fast path. It grafts, prunes and repairs at the present layer rates, and never exceeds a
link's residual capacity. New rates, fair shares and cheaper trees come from `compose` a moment
later, and enter through `withdraw` and `adopt`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import inf

from layercast.model.network import Arc, Network
from layercast.model.plan import (
    CrossShares,
    IsolatedRate,
    Layer,
    Plan,
    Receiver,
    SessionPlan,
    Substream,
    summed_loads_bps,
)
from layercast.model.schemes import is_blind
from layercast.model.session import Member, Policy, Session
from layercast.model.units import fits
from layercast.planner.live.admission import admit, first_rates_bps
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.live.repair import Break, repair
from layercast.planner.live.session_state import SessionState

_NOT_YET_PLANNED = IsolatedRate(inf)


class LivePlan:
    """Every session's state by name, with the load that they put on the links together."""

    def __init__(self, network: Network, headroom: float) -> None:
        self.loads = LinkLoads(network, headroom)
        self.version = 0  # counts the batches of changes that have been taken
        self._states: dict[str, SessionState] = {}
        self._changed: set[str] = set()

    def __getitem__(self, name: str) -> SessionState:
        return self._states[name]

    def get(self, name: str) -> SessionState | None:
        return self._states.get(name)

    def names(self) -> list[str]:
        return list(self._states)

    def states(self) -> Iterable[SessionState]:
        return self._states.values()

    def sessions_on(self, arcs: Iterable[Arc]) -> set[str]:
        """Return the sessions whose trees use any of these arcs."""
        loaded = [arc for arc in arcs if arc in self.loads]
        return {n for n, state in self._states.items() if any(map(state.substreams_on, loaded))}

    def snapshot(self) -> Plan:
        """Return the present state of all sessions as a frozen plan."""
        sessions = tuple(state.snapshot() for state in self.states())
        return Plan(self.loads.network, sessions, self.loads.cross_shares)

    def take_changed_sessions(self) -> set[str]:
        """Return the sessions whose trees, rates or receivers have changed since the last call."""
        changed, self._changed = self._changed, set()
        if changed:
            self.version += 1
        return changed

    # Joins and leaves.

    def join(self, name: str, member: Member, sent_bps: tuple[float, ...] = ()) -> tuple[int, ...]:
        """Admit a new member, or one whose request has changed. Return the layers that it gets.

        `sent_bps` are the layer rates at which the source already sends, to routers alone.
        """
        state = self._states[name]
        known = state.receivers.get(member.host)
        if known and known.member.node != member.node:
            state.remove_receiver(member.host)
            known = None
        if not state.rates_bps and state.source:
            rates_bps = sent_bps or first_rates_bps(state.session, state.source, member, self.loads)
            plan = _empty_plan(state.session, state.source, rates_bps)
            state = self._replace(replace(plan, receivers=tuple(state.receivers.values())))
        isolated = known.isolated if known and known.isolated.path else _NOT_YET_PLANNED
        state.set_receiver(Receiver(member, isolated, known.layers if known else ()))
        admit(state, member.host, self.loads)
        self._changed.add(name)
        return state.receivers[member.host].layers

    def leave(self, name: str, host: str) -> None:
        if host in self._states[name].receivers:
            self._states[name].remove_receiver(host)
            self._changed.add(name)

    # Changes of the policy and the network.

    def open(self, session: Session, source: str | None) -> None:
        """Start a session with empty trees at this source, and admit its members again."""
        old = self._states.get(session.name)
        members = [receiver.member for receiver in old.receivers.values()] if old else []
        self._replace(_empty_plan(session, source, session.rates.fixed_bps))
        for member in members:
            requested = tuple(layer for layer in member.requested if layer < session.layer_count)
            self.join(session.name, member._replace(requested=requested))

    def redefine(self, session: Session) -> None:
        """Apply a session's new settings. Its trees stay if they still make sense."""
        old = self._states.get(session.name)
        if old and _keeps_its_trees(old, session):
            self._replace(replace(old.snapshot(), session=session))
        else:
            self.open(session, old.source if old else None)

    def close(self, name: str) -> None:
        self._states.pop(name).close()
        self._changed.add(name)

    def set_limits(self, policy: Policy) -> None:
        self.loads.headroom, self.loads.is_blind = policy.headroom, is_blind(policy.scheme)

    def set_cross_shares(self, shares: CrossShares) -> None:
        self.loads.cross_shares = shares

    def set_network(self, network: Network, changed_arcs: Iterable[Arc]) -> set[str]:
        """Take a changed network and repair the trees. Return the sessions that needed repair."""
        old, self.loads.network = self.loads.network, network
        loaded = [arc for arc in changed_arcs if arc in self.loads]
        failed = [arc for arc in loaded if not network.capacity_bps(arc)]
        with_new_delay = [
            arc
            for arc in loaded
            if network.capacity_bps(arc) and network.links[arc].delay_s != old.links[arc].delay_s
        ]
        barring = [a for a in loaded if network.is_up(a) and network.links[a].barred_vlans]
        breaks = []
        for name, state in self._states.items():
            state.set_network(network)
            vlan = state.session.addressing.vlan
            must_avoid = failed + [arc for arc in barring if not network.in_vlan(vlan).is_up(arc)]
            if with_new_delay and state.session.is_delay_sensitive:
                must_avoid += with_new_delay
            for arc in must_avoid:
                breaks += [Break(substream, name, arc) for substream in state.substreams_on(arc)]
        return self._repair(breaks, loaded)

    # Taking over a plan from the slow path.

    def annotate(self, plan: SessionPlan) -> None:
        """Take the isolated rates and notes of a new plan that keeps the session's trees."""
        state = self._states[plan.session.name]
        state.set_notes(plan)
        for member, isolated, _ in _still_current(state, plan):
            state.set_isolated_rate(member.host, isolated)

    def withdraw(self, plan: SessionPlan) -> None:
        """Prepare for `adopt`, by pruning the layers that receivers lose under the new plan."""
        state = self._states[plan.session.name]
        for member, isolated, layers in _still_current(state, plan):
            state.set_isolated_rate(member.host, isolated)
            state.prune(member.host, set(state.receivers[member.host].layers).difference(layers))
        self._changed.add(plan.session.name)

    def has_capacity_for(self, plan: SessionPlan) -> bool:
        """Return whether the plan fits in its session's place, beside the others as they are."""
        state = self._states[plan.session.name]
        has_capacity = self.loads.capacity_test(state.session.highest_loss_tolerance)
        return all(
            has_capacity(arc, load_bps) or has_capacity(arc, load_bps - state.load_bps(arc))
            for arc, load_bps in summed_loads_bps(plan.layers).items()
        )

    def outruns_newcomer(self, plan: SessionPlan) -> bool:
        """Return whether the plan's base layer is too fast for a host that has joined since."""
        state, base_bps = self._states[plan.session.name], sum(plan.rates_bps[:1])
        return not fits(base_bps, sum(state.rates_bps[:1])) and any(
            receiver.layers and not fits(base_bps, receiver.isolated.rate_bps)
            for receiver in _newcomers(state, plan)
        )

    def adopt(self, plans: Sequence[SessionPlan]) -> set[str]:
        """Replace sessions' trees and rates, and redo the joins and leaves made during planning.

        If that would cost such a newcomer its layers, the sessions stay as they are. Return the
        sessions that now differ from their plan, and so should be planned again.
        """
        olds = {plan.session.name: self._states[plan.session.name] for plan in plans}
        for plan in plans:
            self._replace(plan)
        adjusted = {
            p.session.name for p in plans if self._redo_joins_and_leaves(olds[p.session.name], p)
        }
        if any(map(self._harms_newcomers, olds.values(), plans)):
            for name, old in olds.items():
                self._states[name].close()
                self._states[name] = old
                old.reopen()
            for name in olds:
                self.admit_again(name)  # This undoes `withdraw`.
            return set(olds)
        arcs = dict.fromkeys(arc for name in olds for arc in self._states[name].arcs())
        return adjusted | self._repair((), arcs)

    def admit_again(self, name: str) -> None:
        """Give each of a session's receivers whatever more now fits at the present rates."""
        for host in list(self._states[name].receivers):
            admit(self._states[name], host, self.loads)
        self._changed.add(name)

    def _redo_joins_and_leaves(self, old: SessionState, plan: SessionPlan) -> bool:
        """Give a session's new state the members of its old one. Return whether they differed."""
        name = old.session.name
        left = self._states[name].receivers.keys() - old.receivers.keys()
        for host in left:
            self.leave(name, host)
        joined = [receiver.member for receiver in _newcomers(old, plan)]
        for member in joined:
            self.join(name, member)
        return bool(left or joined)

    def _harms_newcomers(self, old: SessionState, plan: SessionPlan) -> bool:
        """Return whether a plan that has just been adopted costs a host what it has joined since.

        That host may be in another session, and then the plan overloads a link of its branch.
        """
        new, tolerance = self._states[plan.session.name], plan.session.highest_loss_tolerance
        served = (r.member.host for r in _newcomers(old, plan) if r.layers)
        return not all(new.receivers[host].layers for host in served) or any(
            self.loads.is_overloaded(arc, max(tolerance, self._highest_loss_tolerance()))
            and not fits(new.load_bps(arc), old.load_bps(arc))
            for arc in new.arcs()
            if self.loads.is_overloaded(arc, tolerance)
        )

    def _highest_loss_tolerance(self) -> float:
        return max(state.session.highest_loss_tolerance for state in self.states())

    def _repair(self, breaks: Iterable[Break], suspect_arcs: Iterable[Arc]) -> set[str]:
        repaired = repair(self._states, self.loads, breaks, suspect_arcs)
        self._changed |= repaired
        return repaired

    def _replace(self, plan: SessionPlan) -> SessionState:
        name = plan.session.name
        if name in self._states:
            self._states[name].close()
        self._states[name] = SessionState(plan, self.loads)
        self._changed.add(name)
        return self._states[name]


def _empty_plan(session: Session, source: str | None, rates_bps: Iterable[float]) -> SessionPlan:
    """Return a plan with these layer rates, whose trees reach no one yet."""
    if source is None:
        return SessionPlan(session)
    layers = tuple(Layer(rate_bps, (Substream(source, rate_bps, ()),)) for rate_bps in rates_bps)
    return SessionPlan(session, source, layers)


def _keeps_its_trees(state: SessionState, new: Session) -> bool:
    old = state.session
    same_kind = (old.groups[0], old.mode.name, old.is_coded) == (
        new.groups[0],
        new.mode.name,
        new.is_coded,
    )
    same_network = (old.addressing.vlan, old.is_blind) == (new.addressing.vlan, new.is_blind)
    return same_kind and same_network and len(state.rates_bps) <= new.layer_count


def _newcomers(state: SessionState, plan: SessionPlan) -> Iterator[Receiver]:
    """Yield the receivers that have joined or changed their request since a plan was begun."""
    planned = {receiver.member.host: receiver.member for receiver in plan.receivers}
    for host, receiver in state.receivers.items():
        if planned.get(host) != receiver.member:
            yield receiver


def _still_current(state: SessionState, plan: SessionPlan) -> Iterator[Receiver]:
    """Yield the plan's receivers that have neither left nor changed their request since."""
    for receiver in plan.receivers:
        known = state.receivers.get(receiver.member.host)
        if known and known.member == receiver.member:
            yield receiver
