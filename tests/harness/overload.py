"""Three layers that nearly fill a link of 10 Mb/s, and two ways to overload it."""

import subprocess

from harness.lab import listed, policy_flag, scenario
from harness.networks import topology_of
from harness.sockets import probe
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import Testbed, wait_for

GROUPS, RATES_BPS = ("239.10.0.1", "239.10.0.2", "239.10.0.3"), (2e6, 3e6, 4e6)
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def streaming(base_first=True):
    topology = topology_of("studio server h1 h2", "studio-s1 server-s1 s1-s2:10M s2-h1 s2-h2")
    controller = ControllerProcess(policy_flag(layer_rates=["2M", "3M", "4M"]))
    testbed = Testbed(scenario(topology).topology, GROUPS[:1] if base_first else ())
    controller.wait_until_up()
    testbed.connect(controller.target)
    testbed.start("h2", "iperf", "--server", **_QUIET)
    for group, rate_bps in zip(GROUPS, RATES_BPS, strict=True):
        probe(testbed, "studio", "send", group, rate_bps, 120)
    probe(testbed, "h1", "listen", 120, *GROUPS)
    await_all_layers(controller)
    return testbed, controller


def await_all_layers(controller):
    wait_for(lambda: listed(controller, "10.0.0.3").get("layers") == 3, "all layers")
    wait_for(lambda: controller.status()["settled"], "the plan")


def set_capacity(testbed, capacity_bps):
    links = testbed.topology.network.links
    testbed.shape({arc: capacity_bps for arc in links if (arc.tail, arc.head) == ("s1", "s2")})


def halve_the_link(testbed):
    set_capacity(testbed, 5e6)


def start_downloads(testbed):
    testbed.start("server", "iperf", "--client", "10.0.0.4", "--parallel", 4, "--time", 5, **_QUIET)
