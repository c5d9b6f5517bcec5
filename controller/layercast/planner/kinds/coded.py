"""Planning a coded session (Gopinathan and Li, section 3.2), with plain trees as its floor."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import inf
from random import Random

from layercast.model.deadline import NO_DEADLINE, Deadline
from layercast.model.network import Network
from layercast.model.plan import CodingReport, IsolatedRate, Layer, Problem, Receiver, SessionPlan
from layercast.model.session import Session
from layercast.model.units import SLACK, fits, format_rate
from layercast.planner.coding.construct import construct
from layercast.planner.coding.flows import FlowGraph
from layercast.planner.coding.methods import CODINGS
from layercast.planner.coding.problem import Coding, CodingProblem, Sink
from layercast.planner.coding.sizes import Sizes, anneal, progression
from layercast.planner.isolated import Alone, by_max_flow, flow_graph, isolated_rate
from layercast.planner.kinds.layered import Layered
from layercast.planner.kinds.substreams import as_substreams, through_relays
from layercast.planner.kinds.trees import TreePlanner
from layercast.planner.layering import choose_rates
from layercast.planner.measures import layer_delays_s, throughput_bps
from layercast.planner.methods import partition_of
from layercast.planner.rates.maxmin import Claim
from layercast.planner.reservations import Reservations
from layercast.planner.timely import TimelyArcs

ANNEALING_STEPS = 60
SIZE_UNITS = 30  # annealing moves a thirtieth of the total at a time, as in the paper

# The parts that steps may take of the time that is left when they start.
_ANNEALING_PART = 0.2
_SOLVING_PART = 0.8  # the rest is for splitting the flows into substreams
_FIRST_TRY_PART = 0.6  # A delay bound may call for a second try, which gets the rest.


class CodedPlanner(TreePlanner):
    """Routes one coded session within the capacity that the other sessions' reservations leave."""

    @cached_property
    def _graph(self) -> FlowGraph:
        residual_bps = partial(self._reservations.residual_bps, self._session.name)
        return flow_graph(self._problem, self._session, residual_bps)

    @property
    def _sizes_are_given(self) -> bool:
        is_progression = self._session.coding.sizing not in ("anneal", "flows")
        return is_progression or bool(self._session.rates.fixed_bps)

    def regrow(self, plan: SessionPlan, current: Sequence[Layer]) -> None:
        """Return None, since coded flows cannot be grown from earlier trees."""

    def route(
        self, current: SessionPlan | None = None, deadline: Deadline = NO_DEADLINE
    ) -> SessionPlan:
        """Return the coded plan, or one tree per layer if coding is impossible or delivers less."""
        coded = self._within_delay(deadline, current.rates_bps if current else ())
        assert coded.coding is not None
        report, coded_bps = coded.coding, throughput_bps(coded)
        trees = self._on_trees(coded.rates_bps)
        trees_bps = throughput_bps(trees)
        # LION is a baseline, so trees never replace its result.
        is_baseline = self._session.coding.method == "lion" and coded_bps
        if not (fits(trees_bps, coded_bps) or is_baseline):
            pairs = zip(self._receivers, trees.receivers, strict=True)
            receivers = tuple(known._replace(layers=routed.layers) for known, routed in pairs)
            gain = format_rate(trees_bps - coded_bps)
            note = f"on plain trees, which deliver {gain} more than the coded flows that were found"
            plan = replace(trees, receivers=receivers, notes=(note,))
            report = report._replace(relay_switches=(), optimal=False)
        else:
            plan, obstacle = self._on_switches_and_relays(coded, deadline)
            if obstacle:
                gain = format_rate(max(0.0, coded_bps - trees_bps))
                note = f"on plain trees, because {obstacle}; coding would add {gain} in all"
                plan = replace(trees, notes=(note,))
                report = report._replace(optimal=report.optimal and fits(coded_bps, trees_bps))
        return self._with_report(plan, report)

    def _within_delay(self, deadline: Deadline, current_bps: tuple[float, ...]) -> SessionPlan:
        """Solve on the whole network, and again on a safe part of it if a path would be late."""
        problem, session, receivers = self._problem, self._session, self._receivers
        members = [receiver.member for receiver in receivers if receiver.isolated.path]
        if all(member.max_delay_s == inf for member in members):
            return self._solve(self._unsized(receivers, self._graph), deadline, current_bps)
        timely = TimelyArcs(self._network, self._source, self._graph)
        whole = self._unsized(receivers, self._graph)
        sinks = tuple(
            sink._replace(arcs=timely.toward(member).capacities)
            if member.max_delay_s < inf
            else sink
            for sink, (member, _, _) in zip(whole.sinks, receivers, strict=True)
        )
        first = self._solve(
            replace(whole, sinks=sinks), deadline.part(_FIRST_TRY_PART), current_bps
        )
        if _meets_delay(self._network, first):
            return first
        graph = timely.never_late(members)
        flows = by_max_flow(problem, session, [r.isolated for r in receivers], graph)
        narrowed = [r._replace(isolated=i) for r, i in zip(receivers, flows, strict=True)]
        plan = self._solve(self._unsized(narrowed, graph), deadline, current_bps)
        assert plan.coding is not None
        note = "max_delay confines the flows to links where no path can be late"
        bound_bps = replace(whole, sizes=plan.rates_bps).bound
        report = plan.coding._replace(bound_bps=bound_bps, optimal=False)
        return replace(plan, coding=report, notes=(*plan.notes, note))

    def _unsized(self, receivers: Sequence[Receiver], graph: FlowGraph) -> CodingProblem:
        session = self._session
        sinks = tuple(
            Sink(member.node, member.requested, min(isolated.rate_bps, session.rates.ceiling_bps))
            for member, isolated, _ in receivers
        )
        return CodingProblem(
            graph, self._source, sinks, (), session.mode.needs_lower_layers, seed=self._problem.seed
        )

    def _solve(
        self, unsized: CodingProblem, deadline: Deadline, current_bps: tuple[float, ...]
    ) -> SessionPlan:
        """Size the layers, find their coded flows, and split those into substreams."""
        session, annealing = self._session, deadline.part(_ANNEALING_PART)
        sizes = self._sizes(replace(unsized, deadline=annealing), current_bps)
        cut_short = annealing.has_passed
        sized = replace(unsized, sizes=sizes, deadline=deadline.part(_SOLVING_PART))
        coding = (
            CODINGS[session.coding.method](sized)
            if sizes
            else Coding([()] * len(sized.sinks), [], True)
        )
        pairs = zip(self._receivers, coding.granted, strict=True)
        served = tuple(receiver._replace(layers=granted) for receiver, granted in pairs)
        layers, notes = as_substreams(self._network, sized, coding, served, deadline)
        mixing = {substream.root for k in layers for substream in k.substreams if substream.inputs}
        report = CodingReport(
            session.coding.method,
            sized.bound,
            coding.optimal and self._sizes_are_given,
            tuple(sorted(mixing)),
            cut_short or coding.cut_short or deadline.has_passed,
        )
        return SessionPlan(session, self._source, tuple(layers), served, report, tuple(notes))

    def _sizes(self, unsized: CodingProblem, current_bps: tuple[float, ...]) -> Sizes:
        """Return the layer sizes that maximise the bound, annealed if the links cannot carry it."""
        session, random = self._session, Random(unsized.seed)
        sizes = self._sizes_by_flows(session, unsized, current_bps)
        if session.rates.fixed_bps or not sizes or session.coding.sizing == "flows":
            return sizes
        if session.coding.sizing != "anneal":
            total = max(sink.ceiling for sink in unsized.sinks)
            return progression(session.coding.sizing, session.rates.layers, total, random)
        if session.rates.ladder_bps or session.rates.group_caps_bps or session.rates.floor_bps:
            return sizes  # Annealing could break these limits.

        def throughput(trial: Sizes) -> float:
            sized = replace(unsized, sizes=trial)
            return sized.throughput(construct(sized).granted)

        unit, enough = sum(sizes) / SIZE_UNITS, replace(unsized, sizes=sizes).bound / SLACK
        return anneal(sizes, unit, throughput, random, ANNEALING_STEPS, enough, unsized.deadline)

    def _sizes_by_flows(
        self, session: Session, unsized: CodingProblem, current_bps: tuple[float, ...] = ()
    ) -> Sizes:
        """Partition the sinks for the highest throughput, as if each had its ceiling to itself."""
        strict = [
            Receiver(member._replace(loss_tolerance=0.0), isolated._replace(rate_bps=sink.ceiling))
            for (member, isolated, _), sink in zip(self._receivers, unsized.sinks, strict=True)
        ]
        by_flows = _for_throughput(session)
        return choose_rates(
            by_flows, partition_of(self._problem, session), strict, current_bps=current_bps
        )

    def _on_trees(self, sizes: Sizes) -> SessionPlan:
        """Return the plan with one tree per layer that delivers the most.

        The candidates have the rates that `routing: steiner` would choose, the rates with the most
        throughput on single paths, and the coded layers' sizes.
        """
        problem, session, reservations = self._problem, self._session, self._reservations
        on_one_path = [
            r._replace(isolated=isolated_rate(session, r.member, r.isolated.path, reservations))
            if r.isolated.path
            else r
            for r in self._receivers
        ]
        variants = [session.with_rates(fixed_bps=sizes)]
        if not self._sizes_are_given:
            variants = [session, _for_throughput(session), *variants]
        plans = [
            TreePlanner(problem, variant, on_one_path, reservations).route() for variant in variants
        ]
        return replace(max(plans, key=throughput_bps), session=session)

    def _on_switches_and_relays(
        self, coded: SessionPlan, deadline: Deadline
    ) -> tuple[SessionPlan, str | None]:
        """Return the plan as it would be installed, and what prevents that, if anything."""
        if any(not layer.substreams for layer in coded.layers):
            if deadline.has_passed:
                return coded, "there was no time left to split the flows into substreams"
            return coded, "the coded flows would have to mix in a cycle"
        if self._problem.relays is None:
            return coded, None
        relayed, missing = through_relays(self._problem, coded, self._reservations)
        return relayed, f"there is no relay at {', '.join(missing)}" if missing else None

    def _with_report(self, plan: SessionPlan, report: CodingReport) -> SessionPlan:
        """Judge the plan by a bound that holds for the whole network, and for any layer sizes."""
        session, delivered_bps = self._session, throughput_bps(plan)
        bound_bps = max(report.bound_bps, delivered_bps)
        if not self._sizes_are_given:
            bound_bps = max(bound_bps, self._bound_for_any_sizes())
        optimal = report.optimal or fits(bound_bps, delivered_bps)
        notes = plan.notes
        if report.cut_short and not optimal:
            limit_s = session.coding.solver_limit_s
            notes = (
                f"the solver reached its limit of {limit_s:g} s; this is its best so far",
                *notes,
            )
        report = report._replace(bound_bps=bound_bps, optimal=optimal)
        return replace(plan, coding=report, notes=notes)

    def _bound_for_any_sizes(self) -> float:
        session, unsized = self._session, self._unsized(self._receivers, self._graph)
        listening = [sink for sink in unsized.sinks if sink.requested]
        if not session.mode.needs_lower_layers:
            return sum(sink.ceiling for sink in listening)
        sizes = self._sizes_by_flows(session.with_rates(partition="exact", aggregate=0), unsized)
        every_layer = tuple(range(session.rates.layers))
        sinks = tuple(sink._replace(requested=every_layer) for sink in listening)
        return replace(unsized, sinks=sinks, sizes=sizes).bound


class Coded(Layered):
    """A session whose layers are coded flows, so that a receiver can get its maximum flow."""

    is_priced, uses_solver = False, True
    _keeps_priced_paths = False
    _planner_class = CodedPlanner

    def spread_claims(
        self, problem: Problem, session: Session, on_paths: Sequence[Claim], alone: Alone
    ) -> list[Claim] | None:
        """Spread each claim over its member's maximum flow, which a delay bound would forbid."""
        members, spread = problem.members[session.name], []
        if any(member.max_delay_s < inf for member in members):
            return None
        graph = flow_graph(problem, session, alone.usable_bps)
        for member, claim in zip(members, on_paths, strict=True):
            if claim.route:
                total, flow = graph.max_flow(problem.sources[session.name], member.node)
                claim = claim._replace(route={arc: rate / total for arc, rate in flow.items()})
            spread.append(claim)
        return spread

    def isolated_rates(
        self,
        problem: Problem,
        session: Session,
        on_paths: list[IsolatedRate],
        reservations: Reservations,
    ) -> list[IsolatedRate]:
        graph = flow_graph(problem, session, partial(reservations.residual_bps, session.name))
        return by_max_flow(problem, session, on_paths, graph)

    def alone_rates_bps(self, plan: SessionPlan, alone: Alone) -> list[float]:
        return alone.max_flows_bps(plan)

    def follows_max_flows(self, plan: SessionPlan) -> bool:
        return bool(plan.coding and not plan.notes)  # A note says why the plan is on plain trees.


def _meets_delay(network: Network, plan: SessionPlan) -> bool:
    delays_s = [layer_delays_s(network, layer) for layer in plan.layers]
    return all(
        fits(delays_s[k].get(member.node, inf), member.max_delay_s)
        for member, _, layers in plan.receivers
        for k in layers
        if member.node != plan.source
    )


def _for_throughput(session: Session) -> Session:
    """Return the session with the utility that coding maximises, within the same limits."""
    rates = session.rates
    return session.with_rates(
        utility="throughput", users_utility=None, min_bps=rates.floor_bps, max_bps=rates.ceiling_bps
    )
