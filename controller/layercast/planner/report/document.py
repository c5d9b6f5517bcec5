"""A plan as the JSON that `plan`, `lab`, `status` and the REST API share."""

from collections.abc import Mapping
from math import inf
from statistics import fmean

from layercast.model import status
from layercast.model.network import Arc, Network
from layercast.model.pace import Pace, unpaced
from layercast.model.plan import Plan, SessionPlan, summed_loads_bps
from layercast.planner import measures
from layercast.planner.report.reasons import bottleneck, reasons


def report(
    plan: Plan, seconds: float, names: Mapping[str, str] | None = None, paced: Pace = unpaced
) -> status.PlanReport:
    """Return the plan as JSON data. `names` maps nodes and members to the names users know."""
    writer = _Writer(plan.network, names or {}, paced)
    loads = summed_loads_bps(layer for session in paced(plan.sessions) for layer in session.layers)
    return {
        "hosts": [writer.name(host) for host in paced(plan.network.hosts)],
        "links": [
            {
                **writer.arc(arc),
                "capacity_bps": None if link.capacity_bps == inf else link.capacity_bps,
                "capacity_source": link.capacity_source,
                "delay_ms": _ms(link.delay_s),
                "cost": link.cost,
                "load_bps": loads.get(arc, 0.0),
                "unicast_bps": plan.cross_shares.unicast_bps.get(arc, 0.0),
                "up": arc.id not in plan.network.failed,
            }
            for arc, link in paced(plan.network.links.items())
        ],
        "sessions": [writer.session(session) for session in paced(plan.sessions)],
        "plan_seconds": seconds,
    }


def _ms(seconds: float) -> float:
    return round(seconds * 1e3, 9)


def _mean(values: list[float]) -> float | None:
    return fmean(values) if values else None


class _Writer:
    """Turns the parts of one plan into JSON data, under the names that users know."""

    def __init__(self, network: Network, names: Mapping[str, str], paced: Pace) -> None:
        self._network, self._names, self._paced = network, names, paced

    def name(self, node: str) -> str:
        return self._names.get(node, node)

    def arc(self, arc: Arc) -> status.Arc:
        name, (link, tail, head) = self._names.get, arc
        return {"id": name(link, link), "from": name(tail, tail), "to": name(head, head)}

    def session(self, plan: SessionPlan) -> status.PlannedSession:
        session, network = plan.session, self._network
        receivers = self._receivers(plan)
        served = [receiver for receiver in receivers if receiver["layers"]]
        requested_bps = sum(measures.requested_bps(plan, receiver) for receiver in plan.receivers)
        throughput_bps = measures.throughput_bps(plan)
        document: status.PlannedSession = {
            "name": session.name,
            "source": self.name(plan.source) if plan.source else session.source,
            "scheme": session.scheme,
            "mode": session.mode.name,
            "partition": None if session.rates.fixed_bps else session.rates.partition,
            "utility": None if session.rates.fixed_bps else session.rates.utility,
            "routing": session.routing.method,
            "multipath": session.uses_multipath,
            "fairness": _mean([receiver["fairness"] for receiver in receivers]),
            "quality": _mean([receiver["quality"] for receiver in receivers]),
            "throughput_bps": throughput_bps,
            "satisfaction": throughput_bps / requested_bps if requested_bps else None,
            "cost": measures.super_tree_cost(network, plan),
            "traffic_cost": measures.traffic_cost(network, plan),
            "delay_ms": _mean([receiver["mean_delay_ms"] for receiver in served]),
            "jitter_ms": sum(receiver["jitter_ms"] ** 2 for receiver in served) ** 0.5,
            "table_entries": measures.table_entries(network, plan),
            "layers": [self._layer(plan, index) for index in self._paced(range(len(plan.layers)))],
            "receivers": receivers,
            "notes": list(plan.notes),
        }
        if session.addressing.adaptive_group:
            document["adaptive_group"] = session.addressing.adaptive_group
        if curve := session.rates.curve:
            document["curve"] = [{"rate_bps": r, "quality": score} for r, score in curve.points]
        if coding := plan.coding:
            document |= {
                "coding": coding.method,
                "bound_bps": coding.bound_bps,
                "gap": max(0.0, 1 - throughput_bps / coding.bound_bps) if coding.bound_bps else 0.0,
                "optimal": coding.optimal,
                "relays": list(coding.relay_switches),
            }
        return document

    def _layer(self, plan: SessionPlan, index: int) -> status.Layer:
        layer = plan.layers[index]
        document: status.Layer = {
            "group": plan.session.groups[index],
            "rate_bps": layer.rate_bps,
            "links": [{**self.arc(arc), "rate_bps": load} for arc, load in layer.loads_bps.items()],
        }
        if plan.session.is_coded:
            document["strands"] = [
                {
                    "root": self.name(substream.root),
                    "rate_bps": substream.rate_bps,
                    "inputs": list(substream.inputs),
                    "links": [self.arc(arc) for arc in substream.arcs],
                }
                for substream in layer.substreams
            ]
        return document

    def _receivers(self, plan: SessionPlan) -> list[status.Receiver]:
        delays_s = [
            measures.layer_delays_s(self._network, layer) for layer in self._paced(plan.layers)
        ]
        # Receivers with the same layers have the same picture.
        alike = {receiver.layers: receiver for receiver in plan.receivers}
        qualities = {layers: measures.expected_quality(plan, r) for layers, r in alike.items()}
        documents: list[status.Receiver] = []
        for receiver, reason in zip(
            self._paced(plan.receivers), reasons(plan, self.name), strict=True
        ):
            member, isolated, received = receiver
            timing = measures.timing(
                [delays_s[k].get(member.node, 0.0) for k in received],
                [plan.layers[k].rate_bps for k in received],
            )
            narrowest = bottleneck(plan, receiver)
            documents.append(
                {
                    "host": self.name(member.host),
                    "at": self.name(member.node),
                    "isolated_bps": isolated.rate_bps,
                    "alone_bps": max(isolated.alone_bps, isolated.rate_bps),
                    "layers": len(received),
                    "layer_numbers": [k + 1 for k in received],
                    "rate_bps": plan.rate_bps(receiver),
                    "fairness": measures.fairness(plan, receiver),
                    "quality": qualities[received],
                    "delay_ms": _ms(timing.worst_s),
                    "mean_delay_ms": _ms(timing.mean_s),
                    "jitter_ms": _ms(timing.jitter_s),
                    "reason": reason,
                    "bottleneck": self.name(narrowest.id) if narrowest else None,
                    "limit_bps": None if member.limit_bps == inf else member.limit_bps,
                }
            )
        return documents
