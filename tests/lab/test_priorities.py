"""The base layer comes first when a link is overloaded, before the controller can react."""

import re
import signal
from pathlib import Path

import pytest

from harness import overload
from harness.lab import controlled, in_lab, policy_flag
from harness.networks import topology_of
from harness.overload import GROUPS
from harness.sockets import arrives_whole, counted, probe, result, shell
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.testbed import wait_for

MANUAL = Path(__file__).parents[2] / "docs" / "deployment.md"


def statistics(*which):
    """The packets that a queue of the trunk has sent, has dropped, and holds."""
    text = run("tc", "-s", *which[:1], "show", "dev", "s1-eth3", *which[1:])
    return [
        int(n) for n in re.search(r"(\d+) pkt .dropped (\d+).*?(\d+)p ", text, re.DOTALL).groups()
    ]


@pytest.mark.alone
@pytest.mark.needs("iperf")
@in_lab
def test_half_the_capacity_or_four_downloads_cost_the_base_layer_nothing():
    testbed, controller = overload.streaming()
    for disturb in (overload.halve_the_link, overload.start_downloads):
        overload.set_capacity(testbed, 10e6)
        overload.await_all_layers(controller)
        listener, drops = (
            probe(testbed, "h1", "listen", 4.5, GROUPS[0]),
            statistics("qdisc")[1] + 20,
        )
        controller.process.send_signal(signal.SIGSTOP)  # so that it cannot react in time
        disturb(testbed)
        wait_for(lambda drops=drops: statistics("qdisc")[1] > drops, "the link to drop packets")
        controller.process.send_signal(signal.SIGCONT)
        assert arrives_whole({"h1": result(listener)}, at_least=1001)


@pytest.mark.kernel
@pytest.mark.netem
@in_lab
def test_each_layer_takes_its_queue_of_the_manuals_set_up():
    topology = topology_of("studio server h1 h2", "studio-s1 server-s1 s1-s2 s2-h1 s2-h2")
    testbed, _ = controlled(topology, *policy_flag(layer_rates=["500k", "500k"], queue=[2, 1]))
    command = re.search(r"ovs-vsctl set port eth1 qos.*?\n\n", MANUAL.read_text(), re.DOTALL)[0]
    shell(testbed, None, command.replace("eth1", "s1-eth3").replace("100000000", "3000000"))
    for group in GROUPS[:2]:
        probe(testbed, "studio", "send", group, 4e5, 120)
    wait_for(lambda: counted(testbed, ["h1"], *GROUPS[:2])["h1"][GROUPS[1]]["packets"], "packets")
    probe(testbed, "server", "send", "10.0.0.4", 4e6, 60)
    wait_for(lambda: statistics("class", "classid", "1:1")[2] > 20, "an overload", 40)
    assert arrives_whole(counted(testbed, ["h1"], *GROUPS[:2], seconds=3))
    assert all(statistics("class", "classid", queue)[0] > 100 for queue in ("1:2", "1:3"))
