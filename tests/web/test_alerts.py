"""The shipped alert rules, in promtool, on the metrics that a controller with each fault gives."""

import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from harness.simulation import Simulation
from layercast.web.metrics import Metrics

pytestmark = pytest.mark.needs("promtool")

RULES = Path(__file__).parents[2] / "monitoring" / "alerts.yml"


def stop_the_sender(ring):
    ring.hosts["studio"].streams = False


def cut_both_ways(ring):
    ring.set_link("s2", "s3", up=False)
    ring.set_link("s3", "s4", up=False)


def fill_a_link(ring):
    ring.subscribe("h1", ["239.77.0.1"])
    ring.hosts["h3"].stock_bps["239.77.0.1"] = 1.49e6


def spoil_a_link(ring):
    ring.lost_shares[ring.port("s2", "s3")] = 0.1


def lose_a_switch(ring):
    ring.disconnect("s4")


def lose_a_drained_switch(ring):
    ring.drain("s4")
    ring.await_drains()
    for other in ("s1", "s3"):
        ring.set_link("s4", other, up=False)
    ring.disconnect("s4")


def metrics_after(harm):
    ring = Simulation("ring")
    ring.join("h2")  # Its own link is then filled to 95%, which is no fault.
    harm(ring)
    ring.run(12)
    served = SimpleNamespace(status=lambda: ring.status() | {"version": "0"}, report_seconds=[])
    return Metrics(served).text().decode()


@pytest.mark.parametrize(
    ("harm", "alert"),
    [
        (lambda _: None, None),
        (stop_the_sender, 'alertname="LayercastOffAir", session="tv"'),
        (cut_both_ways, 'alertname="LayercastViewersUnserved", session="tv"'),
        (fill_a_link, 'alertname="LayercastLinkFull", link="s2-h1"'),
        (spoil_a_link, 'alertname="LayercastLinkLosesPackets", link="s2-s3"'),
        (lose_a_switch, 'alertname="LayercastSwitchOutOfContact", switch="s4"'),
        (lose_a_drained_switch, None),
        (None, 'alertname="LayercastControllerDown"'),
    ],
)
def test_each_fault_fires_its_own_alert_and_no_other(tmp_path, harm, alert):
    text = (metrics_after(harm) if harm else "") + f'up{{job="layercast"}} {int(bool(harm))}\n'
    samples = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    firing = 'count by (alertname, session, link, switch) (ALERTS{alertstate="firing"})'
    expected = [{"labels": f"{{{alert}}}", "value": 1}] if alert else []
    test = {
        "interval": "1m",
        "input_series": [{"series": s, "values": f"{float(v):f}+0x10"} for s, v in samples],
        "promql_expr_test": [{"expr": firing, "eval_time": "10m", "exp_samples": expected}],
    }
    (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(RULES)], "tests": [test]}))
    done = subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_metrics_of_a_dead_channel_are_well_formed_and_show_it():
    text = metrics_after(stop_the_sender)
    for line in (
        'layercast_session_planned_bps{session="tv"} 3.8e+06',
        'layercast_session_throughput_bps{session="tv"} 0.0',
        'layercast_session_measured_bps{session="tv"} 0.0',
        'layercast_warning{code="off_air",subject="studio"} 1.0',
    ):
        assert line in text.splitlines()
    assert subprocess.run(["promtool", "check", "metrics"], input=text.encode()).returncode == 0
