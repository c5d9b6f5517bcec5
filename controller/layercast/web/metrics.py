"""The status as Prometheus metrics."""

from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from layercast.model.status import Drain, Link, Session, Switch, WarningDetail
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
# These give each metric's key in the status, and its meaning.
_OF_LINKS = {
    "capacity_bps": ("capacity_bps", "Capacity"),
    "load_bps": ("load_bps", "Planned load"),
    "measured_bps": ("measured_bps", "Measured rate"),
    "loss_ratio": ("loss", "Share of the packets that is lost"),
    "up": ("up", "1 if working"),
}
_OF_SESSIONS = {
    "on_air": ("on_air", "0 if the source is not found, or sends nothing"),
    "planned_bps": ("planned_bps", "Planned rate, summed over the receivers"),
    "throughput_bps": ("throughput_bps", "The same, but 0 while off air"),
    "measured_bps": ("measured_bps", "Rate that arrives, summed over the receivers"),
    "loss_ratio": ("loss", "Share of the receivers' packets that is lost, before repair"),
    "repair_bps": ("repair_bps", "Rate of the repair packets that the source sends"),
    "fairness": ("fairness", "Mean fairness"),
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
            yield CounterMetricFamily(f"layercast_{name}", meaning, counters.get(name, 0))
        yield _gauge("plan_seconds", "Time of the last plan", [], [([], status["plan_seconds"])])
        recent = sorted(self._runtime.report_seconds.copy())
        quantiles = [([str(q)], recent[int(q * len(recent))]) for q in (0.5, 0.9, 0.99) if recent]
        meaning = "Time from a recent join or leave to its messages"
        yield _gauge("report_seconds", meaning, ["quantile"], quantiles)
        yield from _of_warnings(status["warning_details"])
        yield from _of_switches(status["switches"], status["drains"])
        yield from _of_links(status["links"])
        yield from _of_sessions(status["sessions"])


def _of_warnings(warnings: list[WarningDetail]) -> Iterator[Metric]:
    yield _gauge("warnings", "Warnings in the status", [], [([], len(warnings))])
    rows = [([warning["code"], warning["subject"]], warning["count"]) for warning in warnings]
    yield _gauge("warning", "A raised warning's count", ["code", "subject"], rows)


def _of_switches(switches: list[Switch], drains: list[Drain]) -> Iterator[Metric]:
    rows = [([switch["name"]], switch["connected"]) for switch in switches]
    yield _gauge("switches", "Connected switches", [], [([], sum(up for _, up in rows))])
    yield _gauge("switch_connected", "1 if in contact", ["switch"], rows)
    for kind in ("switch", "link"):
        rows = [([d["name"]], d["state"] == "safe") for d in drains if d["kind"] == kind]
        yield _gauge(
            f"{kind}_drained", "1 if drained and safe to unplug, 0 until then", [kind], rows
        )


def _of_links(links: list[Link]) -> Iterator[Metric]:
    labels = [[link["id"], link["from"], link["to"]] for link in links]
    for name, (key, meaning) in _OF_LINKS.items():
        rows = list(zip(labels, (link.get(key) for link in links), strict=True))
        yield _gauge(f"link_{name}", f"{meaning}, per direction", ["link", "from", "to"], rows)


def _of_sessions(sessions: list[Session]) -> Iterator[Metric]:
    def gauge(name: str, meaning: str, values: Iterable[object]) -> Metric:
        rows = list(zip(([session["name"]] for session in sessions), values, strict=True))
        return _gauge(f"session_{name}", meaning, ["session"], rows)

    for name, (key, meaning) in _OF_SESSIONS.items():
        yield gauge(name, meaning, (session.get(key) for session in sessions))
    yield gauge("receivers", "Members", (len(session["receivers"]) for session in sessions))
    unserved = (sum(not receiver["layers"] for receiver in s["receivers"]) for s in sessions)
    yield gauge("unserved_receivers", "Members that are sent no layer", unserved)
    layers = [([s["name"], str(k)], one) for s in sessions for k, one in enumerate(s["layers"], 1)]
    for key, meaning in (("rate_bps", "Planned rate"), ("measured_bps", "What the source sends")):
        rows = [(labels, layer.get(key)) for labels, layer in layers]
        yield _gauge(f"layer_{key}", f"{meaning}, of this layer alone", ["session", "layer"], rows)


def _gauge(name: str, meaning: str, labels: list[str], rows: list) -> Metric:
    family = GaugeMetricFamily(f"layercast_{name}", meaning, labels=labels)
    for values, number in rows:
        if number is not None:
            family.add_metric(values, float(number))
    return family
