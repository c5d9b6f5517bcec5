"""Putting off new layer rates that cannot be rolled out while a switch is out of contact.

A rollout first takes layers and rates away, and gives the new ones only once the switches have
confirmed. Stuck between the two, it would leave the receivers with less than either plan. A slower
base layer needs no such switch, and so is not put off where a receiver depends on it.
"""

from dataclasses import replace

from layercast.control.changes import Post, PostponementEnded
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock, Task
from layercast.model.network import Arc
from layercast.model.plan import SessionPlan
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.plan import LivePlan

REVIEW_S = 0.25


class Postponement:
    """Holds back the plans that would get stuck, and says when to plan their sessions again."""

    def __init__(
        self,
        live: LivePlan,
        network_map: NetworkMap,
        keepalive: Keepalive,
        tables: SwitchTables,
        post: Post,
        clock: Clock,
    ) -> None:
        self.waiting: dict[str, int] = {}  # by session, the switch that it waits for
        self._live, self._map, self._keepalive = live, network_map, keepalive
        self._tables, self._post, self._clock = tables, post, clock

    def select(self, plans: list[SessionPlan]) -> list[SessionPlan]:
        """Return the plans to roll out now, and make the others wait.

        No plan waits if another one needs the capacity that it would free.
        """
        absent = self._keepalive.out_of_contact()
        stuck = {
            plan.session.name: dpid
            for plan in plans
            for dpid in absent
            if self._would_get_stuck(plan, dpid)
        }
        others = [plan for plan in plans if plan.session.name not in stuck]
        if stuck and not all(map(self._live.has_capacity_for, others)):
            return plans
        for name in sorted(stuck.keys() - self.waiting.keys()):
            self._clock.start_task(self._wait(name))
        self.waiting |= stuck
        waiting = (plan for plan in plans if plan.session.name in stuck)
        return others + [p for plan in waiting if (p := self._with_slower_base(plan, absent))]

    def _would_get_stuck(self, new: SessionPlan, dpid: int) -> bool:
        old = self._live[new.session.name].snapshot()
        if (old.session, old.source) != (new.session, new.source) or old.rates_bps == new.rates_bps:
            return False
        before, after = (self._arcs_at(dpid, plan) for plan in (old, new))
        # The sender cannot be told new rates if its own switch is out of contact.
        has_source = any(arc.tail == old.source for _, arc in before)
        return bool(before) and (has_source or before != after or dpid in self._tables.behind)

    def _with_slower_base(self, new: SessionPlan, absent: list[int]) -> SessionPlan | None:
        """Return the present plan at the new base rate, if a receiver depends on that."""
        state = self._live[new.session.name]
        old, source = state.snapshot(), self._map.port_of(state.source)
        if not (new.layers and source and source.dpid not in absent):
            return None
        owed = {receiver.member.host for receiver in new.receivers if receiver.layers}
        is_starving = any(r.member.host in owed and not r.layers for r in old.receivers)
        is_needed = is_starving or any(map(self._live.loads.is_overloaded, state.arcs(0)))
        base, rate_bps = old.layers[0], new.rates_bps[0]
        if not is_needed or rate_bps >= base.rate_bps:
            return None
        factor = rate_bps / base.rate_bps
        substreams = tuple(s._replace(rate_bps=factor * s.rate_bps) for s in base.substreams)
        slower = base._replace(rate_bps=rate_bps, substreams=substreams)
        return replace(old, layers=(slower, *old.layers[1:]))

    def _wait(self, name: str) -> Task:
        while True:
            yield REVIEW_S
            dpid, state = self.waiting[name], self._live.get(name)
            is_absent = dpid in self._keepalive.out_of_contact()
            if not (is_absent and state and self._arcs_at(dpid, state.snapshot())):
                del self.waiting[name]
                self._post(PostponementEnded(name))
                return

    def _arcs_at(self, dpid: int, plan: SessionPlan) -> set[tuple[int, Arc]]:
        """Return the arcs into and out of a switch, each with the index of a layer that uses it."""
        node = self._map.switch_name(dpid)
        return {
            (k, arc)
            for k, layer in enumerate(plan.layers)
            for arc in layer.loads_bps
            if node in (arc.tail, arc.head)
        }
