"""The base layer comes first when a link is overloaded, before the controller can react."""

import re
import signal
import subprocess

import pytest

from harness.lab import in_lab, listed, scenario
from harness.networks import topology_of
from harness.sockets import arrives_whole, counted, probe, result
from layercast.lab.namespaces import run
from layercast.lab.processes import ControllerProcess, scratch_file
from layercast.lab.testbed import Testbed, wait_for

GROUPS, RATES_BPS = ("239.10.0.1", "239.10.0.2", "239.10.0.3"), (2e6, 3e6, 4e6)
TOPOLOGY = topology_of("studio server h1 h2", "studio-s1 server-s1 s1-s2:10M s2-h1 s2-h2")
SESSION = {"name": "tv", "source": "10.0.0.1", "layer_rates": ["2M", "3M", "4M"]}


def streaming(testbed, **keys):
    policy = scratch_file(".json", {"sessions": [SESSION | keys]})
    controller = ControllerProcess(["--policy", policy])
    controller.wait_until_up()
    testbed.connect(controller.target)
    for group, rate_bps in zip(GROUPS, RATES_BPS, strict=True):
        probe(testbed, "studio", "send", group, rate_bps, 120)
    probe(testbed, "h1", "listen", 120, *GROUPS)
    return controller


def downloads(testbed, seconds):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    testbed.start("h2", "iperf", "--server", **quiet)
    command = "iperf", "--client", "10.0.0.4", "--parallel", 4, "--time", seconds
    wait_for(lambda: testbed.start("h2", "sh", "-c", "ss -ltn | grep -q 5001").wait() == 0, "iperf")
    return testbed.start("server", *command, **quiet)


@pytest.mark.alone
@pytest.mark.needs("iperf")
@in_lab
def test_half_the_capacity_or_four_downloads_cost_the_base_layer_nothing():
    testbed = Testbed(scenario(TOPOLOGY).topology, base_groups=GROUPS[:1])
    controller = streaming(testbed)
    trunk = next(a for a in testbed.topology.network.links if (a.tail, a.head) == ("s1", "s2"))

    def halve():
        controller.process.send_signal(signal.SIGSTOP)  # so that it reacts late
        testbed.shape({trunk: 5e6})

    for overload in (halve, lambda: downloads(testbed, 4)):
        testbed.shape({trunk: 10e6})
        wait_for(lambda: listed(controller, "10.0.0.3").get("layers") == 3, "all layers")
        listener, dropped = probe(testbed, "h1", "listen", 4.5, GROUPS[0]), queue_drops()
        overload()
        wait_for(lambda dropped=dropped: queue_drops() > dropped + 20, "the link to drop packets")
        controller.process.send_signal(signal.SIGCONT)
        base = result(listener)[GROUPS[0]]
        assert base["packets"] > 1000 and base["lost"] == 0


def queue_drops():
    return int(
        run("tc", "-s", "qdisc", "show", "dev", "s1-eth3").split("dropped ")[1].split(",")[0]
    )


@pytest.mark.kernel
@pytest.mark.netem
@in_lab
def test_each_layer_takes_its_queue_of_the_manuals_set_up():
    topology = topology_of("studio server h1 h2", "studio-s1 server-s1 s1-s2 s2-h1 s2-h2")
    testbed = Testbed(scenario(topology).topology)
    queues = (
        f"-- --id=@q{n} create queue other-config:priority={2 - n} other-config:min-rate=1000"
        for n in range(3)
    )
    qos = "type=linux-htb other-config:max-rate=3000000 queues=0=@q0,1=@q1,2=@q2"
    run(
        "ovs-vsctl",
        *f"set port s1-eth3 qos=@qos -- --id=@qos create qos {qos} {' '.join(queues)}".split(),
    )
    policy = {"sessions": [SESSION | {"layer_rates": ["500k", "500k"], "queue": [2, 1]}]}
    controller = ControllerProcess(["--policy", scratch_file(".json", policy)])
    controller.wait_until_up()
    testbed.connect(controller.target)
    for group in GROUPS[:2]:
        probe(testbed, "studio", "send", group, 4e5, 120)
    wait_for(lambda: counted(testbed, ["h1"], *GROUPS[:2])["h1"][GROUPS[1]]["packets"], "packets")
    probe(testbed, "server", "send", "10.0.0.4", 4e6, 60)

    def statistics(queue):
        """The packets that the queue has sent, and those that are waiting in it."""
        text = run("tc", "-s", "class", "show", "dev", "s1-eth3", "classid", f"1:{queue + 1}")
        return tuple(map(int, re.search(r"(\d+) pkt .*?(\d+)p ", text, re.DOTALL).groups()))

    wait_for(lambda: statistics(0)[1] > 20, "an overload", 40)
    totals = counted(testbed, ["h1"], *GROUPS[:2], seconds=3)
    assert arrives_whole(totals) and statistics(1)[0] > 100 < statistics(2)[0]
