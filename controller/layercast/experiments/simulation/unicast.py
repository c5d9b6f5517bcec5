"""The baseline `unicast`, in which no controller takes part and every change takes no time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from layercast import __version__
from layercast.experiments.playback.audience import Key
from layercast.experiments.playback.network import datapath_ids
from layercast.experiments.scenario import Scenario
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.counts import Count
from layercast.experiments.simulation.receiver import Totals
from layercast.experiments.simulation.reception import Rates
from layercast.experiments.simulation.simulated import Options, Simulated
from layercast.hosts.intact import IntactTime
from layercast.model.network import Arc
from layercast.model.plan import summed_loads_bps
from layercast.model.schemes import UNICAST, under_scheme
from layercast.model.script import Join, NetworkEvent, ScriptEvent, outcome
from layercast.model.session import Overrides, Policy
from layercast.planner.baselines import unicast_plan
from layercast.planner.report.document import report
from layercast.wire.data import MAX_DATAGRAM_BYTES


class Viewer:
    """One viewer's flow, which loses nothing and changes its rate without a gap."""

    def __init__(self, agenda: Agenda) -> None:
        self._agenda, self._totals, self._intact = agenda, Totals(agenda), IntactTime()
        self._rate_bps = self._last_rate_bps = 0.0
        self.rate = self._totals.rate

    def set_rate(self, rate_bps: float) -> None:
        if rate_bps != self._rate_bps:
            self._rate_bps, self._last_rate_bps = rate_bps, rate_bps or self._last_rate_bps
            self._totals.set_rates([Rates(rate_bps / 8, rate_bps / 8 / MAX_DATAGRAM_BYTES)])
            (self._intact.resume if rate_bps else self._intact.interrupt)(self._agenda.now)

    def counted(self) -> dict[str, Any]:
        return self._totals.read() | {
            "layers": int(self._rate_bps > 0),
            "planned_bps": self._rate_bps,
            "layer_rates_bps": [self._last_rate_bps],
            "intact_s": [self._intact.total_s(self._agenda.now)],
        }

    def stop(self) -> None:
        self.set_rate(0.0)


class IdealUnicast(Simulated[Viewer]):
    """Shares the network out anew after every event."""

    def __init__(self, scenario: Scenario, options: Options, tell: Callable[[str], object]) -> None:
        super().__init__(scenario, options, tell)
        self._present = replace(scenario, events=())  # Its events are the members and the traffic.
        self._carried = {arc: Count() for arc in scenario.topology.network.links}
        self._revision = 0
        self._share()

    @property
    def revision(self) -> int:
        return self._revision

    def apply(self, event: ScriptEvent) -> str:
        with self.lock:
            description, present = super().apply(event), self._present
            network, joins, traffic = outcome(present.topology.network, (*present.events, event))
            topology = replace(present.topology, network=network)
            self._present = replace(present, topology=topology, events=(*joins, *traffic))
            self._share()
        return description

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        sessions = tuple(under_scheme(session, UNICAST) for session in policy.sessions)
        self._present = replace(self._present, policy=replace(policy, sessions=sessions))
        self._share()

    def status(self) -> dict[str, Any]:
        switches = [
            {"name": name, "dpid": f"{dpid:016x}", "connected": True, "entries": 0}
            for name, dpid in datapath_ids(self.scenario.topology).items()
        ]
        observed = {"switches": switches, "settled": True, "counters": {}, "version": __version__}
        none = "warnings", "warning_details", "line_ups", "relay_hosts", "drains"
        with self.lock:
            planned = report(self._plan, 0.0)
        sessions = [
            {**s, "on_air": True}
            | dict.fromkeys(("planned_bps", "measured_bps"), s["throughput_bps"])
            for s in planned["sessions"]
        ]
        return {**planned, "sessions": sessions, **observed, **{key: [] for key in none}}

    def _share(self) -> None:
        problem = self._present.problem()
        self._plan, self._revision = unicast_plan(problem), self._revision + 1
        rates_bps: dict[Key, float] = {
            (plan.session.name, receiver.member.host): plan.rate_bps(receiver)
            for plan in self._plan.sessions
            for receiver in plan.receivers
        }
        for key, viewer in self.receivers.items():
            viewer.set_rate(rates_bps.get(key, 0.0))
        loads_bps = summed_loads_bps(k for plan in self._plan.sessions for k in plan.layers)
        cross_bps = self._plan.cross_shares.unicast_bps
        for arc, count in self._carried.items():
            bytes_per_s = (loads_bps.get(arc, 0.0) + cross_bps.get(arc, 0.0)) / 8
            if bytes_per_s != count.bytes_per_s:
                count.set_rate(bytes_per_s / MAX_DATAGRAM_BYTES, bytes_per_s, self.now)

    def _start_receiver(self, join: Join) -> Viewer:
        return Viewer(self.agenda)

    def _change_network(self, event: NetworkEvent) -> None:
        """`apply` has the network change, as it does the members."""

    def _is_settled(self) -> bool:
        return True

    def _carried_bytes(self) -> Mapping[Arc, float]:
        return {arc: count.read(self.now)[1] for arc, count in self._carried.items()}
