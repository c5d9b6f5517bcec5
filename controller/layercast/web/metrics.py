"""The status as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from layercast.app.runtime import Runtime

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

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        status = self._runtime.status()
        yield _gauge("build_info", "Always 1", ["version"], [([status["version"]], 1)])
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"layercast_{name}", meaning, status["counters"][name])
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
        for key, meaning in (
            ("capacity_bps", "Capacity"),
            ("load_bps", "Planned load"),
            ("up", "1 if working"),
        ):
            rows = [([k["id"], k["from"], k["to"]], k[key]) for k in status["links"]]
            yield _gauge(f"link_{key}", f"{meaning}, per direction", ["link", "from", "to"], rows)
        sessions = status["sessions"]
        for key, meaning in (
            ("fairness", "Mean fairness"),
            ("throughput_bps", "Summed rate of the receivers"),
        ):
            yield _gauge(
                f"session_{key}", meaning, ["session"], [([s["name"]], s[key]) for s in sessions]
            )
        rows = [([s["name"]], len(s["receivers"])) for s in sessions]
        yield _gauge("session_receivers", "Members", ["session"], rows)
        rows = [
            ([s["name"], str(k)], layer["rate_bps"])
            for s in sessions
            for k, layer in enumerate(s["layers"], 1)
        ]
        yield _gauge("layer_rate_bps", "Each layer's own rate", ["session", "layer"], rows)


def _gauge(name: str, meaning: str, labels: list[str], rows: list) -> Metric:
    family = GaugeMetricFamily(f"layercast_{name}", meaning, labels=labels)
    for values, number in rows:
        if number is not None:
            family.add_metric(values, float(number))
    return family
