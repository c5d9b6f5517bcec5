"""Stock Mininet and stock programs, with no topology file and none of Layercast's agents."""

import re
import subprocess
from functools import partial
from importlib.resources import files
from pathlib import Path

import pytest
from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from harness.lab import controlled, in_lab, link, listed, patched, policy_flag
from harness.sockets import PROBE, result, shell
from harness.stock import stock_mininet
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import prepare_host, start_open_vswitch, wait_for

GROUPS = ["239.10.0.1", "239.10.0.2", "239.10.0.3"]


@pytest.mark.needs("pgrep")
@in_lab
def test_stock_mininet_is_discovered_and_plain_sockets_get_what_fits():
    switch = partial(
        OVSSwitch, datapath=start_open_vswitch(), protocols="OpenFlow13", failMode="secure"
    )
    cold = patched()  # A forked controller would count the tests' memory as its own.
    controller = ControllerProcess(policy_flag(layer_rates=["1M", "2M", "4M"]), launcher=cold)
    controller.wait_until_up()
    net = Mininet(switch=switch, link=TCLink, controller=None)
    net.addController(RemoteController("c0", port=6653))
    hosts = [net.addHost(f"h{n}") for n in range(1, 5)]
    for n in range(1, 4):
        net.addSwitch(f"s{n}")
    speeds = {
        ("s1", "s2"): 10,
        ("s2", "s3"): 20,
        ("s1", "s3"): 5,
        ("s1", "h1"): 50,
        ("s2", "h2"): 8,
        ("s3", "h3"): 4,
        ("s3", "h4"): 1.5,
    }
    for ends, megabits in speeds.items():
        net.addLink(*ends, bw=megabits)
    net.start()
    for host in hosts:
        prepare_host(host)
    wait_for(lambda: all(link(controller, *ends) for ends in list(speeds)[:3]), "links")
    wait_for(lambda: controller.status()["settled"], "the ports to flood")
    assert net.pingAll(timeout="2") == 0
    for (tail, head), megabits in speeds.items():
        head = net[head].IP() if head.startswith("h") else head
        wait_for(
            lambda: link(controller, tail, head)["capacity_bps"] == megabits * 1e6, "a shaper", 3
        )
    for group, rate in zip(GROUPS, (1e6, 2e6, 4e6), strict=True):
        hosts[0].popen([*PROBE, "send", group, str(rate), "20"])
    listeners = [host.popen([*PROBE, "listen", "3", *GROUPS]) for host in hosts[1:]]
    for listener, layers in zip(listeners, (3, 2, 1), strict=True):
        totals = list(result(listener).values())
        assert [t["rate_bps"] for t in totals] == pytest.approx(
            [1e6, 2e6, 4e6][:layers] + [0] * (3 - layers), rel=0.05
        )
        assert not any(t["lost"] or t["duplicates"] for t in totals)
    net["s3"].intf("s3-eth3").config(bw=2)
    wait_for(lambda: link(controller, "s3", "10.0.0.3")["capacity_bps"] == 2e6, "the new shaper", 3)
    assert controller.status()["counters"]["repairs"] == 0
    family = [controller.process.pid, *run("pgrep", "-P", controller.process.pid).split()]
    resident_kb = sum(
        int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        for pid in family
    )
    assert resident_kb < 200_000


@pytest.mark.needs("ffmpeg", "ffprobe")
@in_lab
def test_iperf_and_ffmpeg_and_old_igmp_hosts(tmp_path):
    testbed, controller = controlled("ring", *policy_flag(layer_rates=["1M"]))

    def start(host, line):
        return testbed.start(host, *line.split(), stdout=subprocess.PIPE, text=True)

    for host, version in (("h1", 1), ("h2", 2)):
        shell(testbed, host, f"sysctl -q net.ipv4.conf.{host}-eth0.force_igmp_version={version}")
    servers = [start(host, f"iperf -s -u -B {GROUPS[0]} -i 1 -y C") for host in ("h1", "h2")]
    url, video = "udp://239.77.0.1:1234", tmp_path / "received.ts"
    player = start("h3", f"ffmpeg -v fatal -i {url}?timeout=20000000 -frames:v 40 -c copy {video}")
    wait_for(lambda: listed(controller, "10.0.0.2") and listed(controller, "10.0.0.3"), "the joins")
    start("studio", f"iperf -c {GROUPS[0]} -u -b 950k -T 8 -t 10")
    source = "-f lavfi -i testsrc=size=160x120:rate=25:duration=15 -g 10 -c:v mpeg2video"
    start("h1", f"ffmpeg -v fatal -re {source} -f mpegts {url}?ttl=8&pkt_size=1316")
    for server in servers:
        second = [server.stdout.readline() for _ in range(2)][-1].split(",")
        assert float(second[8]) == pytest.approx(950e3, rel=0.05) and int(second[10]) == 0
    assert player.wait(30) == 0
    counting = "-v fatal -count_frames -show_entries stream=nb_read_frames -of csv=p=0"
    assert int(re.match(r"\d+", run("ffprobe", *counting.split(), video))[0]) >= 30


@in_lab
def test_mn_takes_the_shipped_topologies():
    shipped = files("layercast.topologies") / "topos.py"
    with stock_mininet("--custom", shipped, "--topo=ring", "--link=tc") as mn:
        wait_for(
            lambda: [k["capacity_bps"] for k in mn.controller.status()["links"]].count(10e6) == 8,
            "the ring",
            40,
        )
