"""The one planner: isolated rates, then layer rates, then routes. Offline and live alike."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from types import MappingProxyType

from layercast.coding.methods import CODINGS
from layercast.coding.sizes import SIZINGS
from layercast.model.network import Network
from layercast.model.plan import Isolation, Plan, Problem, Receiver, SessionPlan, summed_loads_bps
from layercast.model.units import fits
from layercast.planner.coded import route_coded
from layercast.planner.isolation import SHARINGS, Paths, share
from layercast.planner.measures import layer_delays_s, throughput_bps, traffic_cost
from layercast.planner.trees import TreePlanner
from layercast.rates.lmmc import MOVE_RULES
from layercast.rates.partition import PARTITIONS
from layercast.rates.utility import UTILITIES
from layercast.routing.methods import ROUTINGS

WORK_PER_SWITCH = 3_200  # arcs that tree improvement may look at, shared among all trees
MAX_ARCS_MOVED = 1_000  # by one plan, only to save cost; the rest waits for a later one
WORTHWHILE_SAVING = 0.03  # of a session's cost; below it, the trees in force stay


def choices() -> dict[str, Collection[str]]:
    """The policy keys that name a method, and the names that each takes."""
    return {
        "sharing": SHARINGS,
        "utility": UTILITIES,
        "partition": PARTITIONS,
        "move_rule": MOVE_RULES,
        "routing": [*ROUTINGS, "coded"],
        "coding": CODINGS,
        "sizing": SIZINGS,
    }


def compose(
    problem: Problem,
    in_force: Mapping[str, SessionPlan] = MappingProxyType({}),
    stale: Collection[str] = (),
    effort: float = 1.0,
) -> Plan:
    """Plan every session.

    A session `in_force` changes only where that is needed or worth it. One that is not `stale` is
    not even routed again, unless the others have changed its share.
    """
    network = problem.network
    fresh = {name: plan for name, plan in in_force.items() if name not in stale}
    known_paths = {name: paths for name, plan in fresh.items() if (paths := _paths(network, plan))}
    isolations, ledger, cross_bps = share(problem, known_paths)
    plans: dict[str, SessionPlan] = {}
    planners: dict[str, TreePlanner] = {}

    def settle(plan: SessionPlan) -> None:
        plans[plan.session.name] = plan
        ledger.hold(plan.session.name, summed_loads_bps(plan.layers))

    for session in problem.policy.sessions:
        name, members = session.name, problem.members.get(session.name, ())
        if name not in isolations:
            unserved = tuple(Receiver(member, Isolation(0.0)) for member in members)
            plans[name] = SessionPlan(session, receivers=unserved)
            continue
        receivers = [Receiver(*pair) for pair in zip(members, isolations[name], strict=True)]
        planner = TreePlanner(problem, session, receivers, ledger)
        old = in_force.get(name)
        if (
            old
            and name in fresh
            and _same_rates(old, receivers)
            and planner.has_room_for(old.layers)
        ):
            kept = (
                new._replace(layers=r.layers)
                for new, r in zip(receivers, old.receivers, strict=True)
            )
            settle(replace(old, receivers=tuple(kept)))
            continue
        planners[name] = planner
        rates_bps = old.rates_bps if old and old.session == session else ()
        if session.coded:
            settle(route_coded(problem, session, receivers, ledger, rates_bps))
        else:
            settle(planner.route(rates_bps))
    on_trees = {
        name: planner for name, planner in planners.items() if not plans[name].session.coded
    }
    for name, planner in on_trees.items() if len(isolations) > 1 else ():
        # Fixed layers may fit into shares that the others were given but did not use.
        if plans[name].session.layer_rates_bps:
            again = planner.route()
            if _serves_more(again, plans[name]):
                settle(again)
    trees = sum(len(plans[name].layers) for name in on_trees)
    work = effort * WORK_PER_SWITCH * min(max(len(network.switches), 500), 3000) / max(1, trees)
    for name, planner in on_trees.items() if work > 2 * len(network.links) else ():
        settle(planner.improve(plans[name], work))
    arcs_moved = 0
    for name, planner in planners.items():
        new = plans[name]
        if name in in_force and (calm := _with_least_change(network, planner, in_force[name], new)):
            saves = traffic_cost(network, new) < traffic_cost(network, calm) * (
                1 - WORTHWHILE_SAVING
            )
            if saves and arcs_moved < MAX_ARCS_MOVED and new.session.routing != "shortest":
                arcs_moved += sum(len(layer.loads_bps) for layer in new.layers)
            else:
                settle(calm)
    return Plan(network, tuple(plans.values()), cross_bps)


def _paths(network: Network, plan: SessionPlan) -> Paths | None:
    paths: Paths = [receiver.isolation.path for receiver in plan.receivers]
    intact = all(path and all(map(network.capacity_bps, path)) for path in paths)
    return paths if intact else None


def _same_rates(old: SessionPlan, receivers: list[Receiver]) -> bool:
    return len(old.receivers) == len(receivers) and all(
        before.member == now.member
        and fits(before.isolation.rate_bps, now.isolation.rate_bps)
        and fits(now.isolation.rate_bps, before.isolation.rate_bps)
        for before, now in zip(old.receivers, receivers, strict=True)
    )


def _serves_more(new: SessionPlan, old: SessionPlan) -> bool:
    pairs = zip(new.receivers, old.receivers, strict=True)
    no_one_loses = all(new.rate_bps(now) >= old.rate_bps(before) for now, before in pairs)
    return no_one_loses and throughput_bps(new) > throughput_bps(old)


def _with_least_change(
    network: Network, planner: TreePlanner, old: SessionPlan, new: SessionPlan
) -> SessionPlan | None:
    """The new plan's rates and grants on the old trees, or on trees grown from them."""
    if (old.session, old.source) != (new.session, new.source):
        return None
    if _delivers_the_same(network, old, new) and planner.has_room_for(old.layers):
        return replace(new, layers=old.layers)
    return None if new.session.routing in ("coded", "shortest") else planner.follow(new, old.layers)


def _delivers_the_same(network: Network, old: SessionPlan, new: SessionPlan) -> bool:
    """Whether the old trees give everyone the same layers, in time."""
    had, gets = ([(r.member, r.layers) for r in plan.receivers] for plan in (old, new))
    if old.rates_bps != new.rates_bps or had != gets:
        return False
    if any(layer.generation for layer in old.layers + new.layers):
        return False  # mixed layers depend on relays, which come and go
    old_s, new_s = (
        [layer_delays_s(network, layer) for layer in plan.layers] for plan in (old, new)
    )
    served = [(k, r.member) for r in new.receivers for k in r.layers]
    if new.session.routing == "shortest":
        return all(fits(old_s[k][member.node], new_s[k][member.node]) for k, member in served)
    return all(fits(old_s[k][member.node], member.max_delay_s) for k, member in served)
