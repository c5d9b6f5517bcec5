"""The status as Prometheus metrics."""

from collections.abc import Callable, Iterator, Mapping
from typing import cast

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from layercast.model.status import Link, Session
from layercast.web.served import Served

_COUNTERS = {
    "packets": "Packets that switches handed to the controller",
    "reports": "IGMP and MLD messages",
    "plans": "Plans computed",
    "moves": "Trees moved to a new version",
    "refusals": "Changes that a switch refused",
    "repairs": "Entries that an audit restored or removed",
    "meter_drops": "Packets that the layers' meters dropped",
}


class Metrics(Collector):
    """Collects the Prometheus metrics from a fresh status at each scrape."""

    def __init__(self, runtime: Served) -> None:
        self._runtime = runtime

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        status = self._runtime.status()
        yield _gauge("build_info", "Always 1", ["version"], [([status["version"]], 1)])
        counters = cast(Mapping[str, int], status["counters"])
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"layercast_{name}", meaning, counters[name])
        connected = sum(switch["connected"] for switch in status["switches"])
        yield _gauge("switches", "Connected switches", [], [([], connected)])
        yield _gauge("warnings", "Warnings in the status", [], [([], len(status["warnings"]))])
        yield _gauge(
            "plan_seconds", "Time that the last plan took", [], [([], status["plan_seconds"])]
        )
        recent = sorted(self._runtime.report_seconds.copy())
        quantiles = [([str(q)], recent[int(q * len(recent))]) for q in (0.5, 0.9, 0.99) if recent]
        yield _gauge(
            "report_seconds",
            "Time from a recent join or leave to its messages",
            ["quantile"],
            quantiles,
        )
        links, sessions = status["links"], status["sessions"]
        yield _by_link("capacity_bps", "Capacity", links, lambda link: link["capacity_bps"])
        yield _by_link("load_bps", "Planned load", links, lambda link: link["load_bps"])
        yield _by_link(
            "measured_bps", "Measured rate", links, lambda link: link.get("measured_bps")
        )
        yield _by_link("up", "1 if working", links, lambda link: link["up"])
        yield _by_session("fairness", "Mean fairness", sessions, lambda s: s["fairness"])
        yield _by_session(
            "throughput_bps",
            "Summed rate of the receivers",
            sessions,
            lambda s: s["throughput_bps"],
        )
        yield _by_session("receivers", "Members", sessions, lambda s: len(s["receivers"]))
        rows = [
            ([s["name"], str(k)], layer["rate_bps"])
            for s in sessions
            for k, layer in enumerate(s["layers"], 1)
        ]
        yield _gauge("layer_rate_bps", "Each layer's own rate", ["session", "layer"], rows)


def _by_link(
    name: str, meaning: str, links: list[Link], value: Callable[[Link], float | None]
) -> Metric:
    rows = [([link["id"], link["from"], link["to"]], value(link)) for link in links]
    return _gauge(f"link_{name}", f"{meaning}, per direction", ["link", "from", "to"], rows)


def _by_session(
    name: str, meaning: str, sessions: list[Session], value: Callable[[Session], float | None]
) -> Metric:
    rows = [([session["name"]], value(session)) for session in sessions]
    return _gauge(f"session_{name}", meaning, ["session"], rows)


def _gauge(name: str, meaning: str, labels: list[str], rows: list) -> Metric:
    family = GaugeMetricFamily(f"layercast_{name}", meaning, labels=labels)
    for values, number in rows:
        if number is not None:
            family.add_metric(values, float(number))
    return family
