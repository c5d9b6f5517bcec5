"""A controller that is restarted, reloaded or replaced, under traffic on real switches."""

import json
import signal
from pathlib import Path

import pytest

from harness.lab import (
    GROUP,
    TV,
    await_warning,
    controlled,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    leads,
    listed,
    ofctl,
    policy_flag,
    scenario,
    start_etcd,
    steady_rate_bps,
    stream_to,
)
from harness.sockets import counted, is_flawless, probe, stopped
from layercast.experiments.lab.processes import ControllerProcess, ReceiverProcess
from layercast.experiments.lab.testbed import Testbed, wait_for

SESSIONS = "/api/v1/sessions"


@in_lab
def test_a_restart_loses_nothing_and_leaves_others_entries_alone():
    running = experiment("ring")
    receivers = join(running, "h1", "h2", "h3")
    ofctl("add-flow", "s1", "cookie=7,priority=50,tcp,actions=drop")
    ofctl("add-group", "s1", "group_id=9,type=all")

    def groups_once_drained():
        groups = ofctl("dump-groups", "s1")
        return groups if groups.count("group_id") == 4 else None

    before = wait_for(groups_once_drained, "old versions to drain")
    running.controller.process.kill()
    running.controller.process.wait()
    keep_receiving(*receivers, packets=20)
    running.controller.start()
    wait_for(lambda: groups_once_drained() not in (None, before), "the graceful restart", 30)
    keep_receiving(*receivers, packets=50)
    assert [faults(receiver) for receiver in receivers] == [(0, 0)] * 3
    assert [listed(running.controller, host)["layers"] for host in ("h1", "h2", "h3")] == [1, 2, 3]
    assert "group_id=9," in ofctl("dump-groups", "s1")
    assert "cookie=0x7," in ofctl("dump-flows", "s1")
    assert ofctl("dump-meters", "s1").count("kbps") == 3


@in_lab
def test_sighup_reloads_a_good_policy_and_keeps_running_on_a_bad_one():
    flag, path = policy_flag()
    testbed, controller = controlled("ring", flag, path)
    receiver = stream_to(testbed, "h2")
    Path(path).write_text("sessions:\n  - {name: tv, sorce: x}\n")
    controller.process.send_signal(signal.SIGHUP)
    await_warning(controller, f"{path}:2: unknown key 'sorce'; did you mean 'source'?")
    sessions = [{"name": "radio", "source": "10.0.0.2"}, TV | {"layer_rates": ["1M", "1M"]}]
    Path(path).write_text(json.dumps({"sessions": sessions}))
    controller.process.send_signal(signal.SIGHUP)
    wait_for(lambda: len(controller.status()["sessions"]) == 2, "the reload")
    wait_for(lambda: listed(controller, "10.0.0.3").get("rate_bps") == 2e6, "the new rates")
    assert steady_rate_bps(receiver) == pytest.approx(2e6, rel=0.08)
    assert faults(receiver) == (0, 0)


@in_lab
def test_an_allow_list_and_the_sessions_groups_outlast_a_reload_and_a_restart():
    def write(*names):
        Path(path).write_text(json.dumps({"sessions": [TV | {"name": name} for name in names]}))

    def groups():
        return {s["name"]: s["group"] for s in controller.request("GET", SESSIONS)[1]["sessions"]}

    flag, path = policy_flag()
    write("news", "sport")
    testbed, controller = controlled("ring", flag, path)
    controller.request("PUT", f"{SESSIONS}/news", TV | {"name": "news", "allow": "10.0.0.3"})
    probe(testbed, "studio", "send", GROUP, 8e5, 120)
    allowed, refused = (probe(testbed, host, "listen", 120, GROUP) for host in ("h2", "h3"))
    wait_for(lambda: listed(controller, "10.0.0.3", "news").get("layers"), "the viewer")
    write("arts", "news", "sport")
    controller.process.send_signal(signal.SIGHUP)
    wait_for(lambda: len(groups()) == 3, "the reload")
    controller.process.kill()
    controller.process.wait()
    controller.start()
    controller.wait_until_up()
    await_warning(controller, "`allow` keeps these hosts out of news: 10.0.0.4")
    wait_for(lambda: controller.status()["settled"], "the graceful restart", 30)
    assert groups() == {"news": GROUP, "sport": "239.10.1.1", "arts": "239.10.2.1"}
    after = counted(testbed, ["h2", "h3"], GROUP)
    assert after["h2"][GROUP]["packets"] > 20 and is_flawless(stopped(allowed))
    assert after["h3"][GROUP]["packets"] == stopped(refused)[GROUP]["packets"] == 0


@pytest.mark.needs("etcd")
@in_lab
def test_a_standby_takes_over_from_a_frozen_or_killed_leader():
    etcd, cluster = start_etcd()
    pair = [ControllerProcess(cluster, port) for port in (6653, 6654)]
    first = wait_for(lambda: next(filter(leads, pair), None), "an election")
    (second,) = (controller for controller in pair if controller is not first)
    second.wait_until_up()
    assert first.request("PUT", "/api/v1/sessions/tv", TV)[0] == 201
    assert second.request("PUT", "/api/v1/sessions/other", {"source": "10.0.0.2"})[0] == 503
    testbed = Testbed(scenario("ring").topology)
    testbed.connect(first.target, second.target)
    receiver = stream_to(testbed, "h2")

    def tables():
        return [ofctl("dump-groups", switch) for switch in ("s1", "s2", "s3", "s4")]

    first.process.send_signal(signal.SIGSTOP)
    keep_receiving(ReceiverProcess(testbed, "h3", "tv"), packets=20)
    wait_for(lambda: {t.count("group_id") for t in tables()} <= {0, 2}, "the old trees to go")
    before = tables()
    first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not leads(first), "the old leader to step down")
    assert tables() == before
    second.process.kill()
    keep_receiving(ReceiverProcess(testbed, "h1", "tv"), packets=20)
    etcd.kill()
    await_warning(first, "etcd: down")
    keep_receiving(receiver)
    assert faults(receiver) == (0, 0)
