"""Two switches with a shaper between them, which the controller cannot see."""

import time

import pytest

from harness.foreign import HiddenShaper
from harness.lab import GROUP, link, scenario
from harness.networks import topology_of
from harness.sockets import probe
from layercast.experiments.lab.testbed import Testbed, wait_for

CHAIN = topology_of("studio viewer box", "studio-s1 s1-s2 s2-viewer box-s3")
LAYERS = GROUP, "239.10.0.2", "239.10.0.3"


def behind_a_shaper(rate_bps, *controllers, **kind):
    testbed = Testbed(scenario(CHAIN).topology)
    testbed.net.switches.remove(testbed.net["s3"])
    shaper = HiddenShaper(testbed, "box", "s1", "s2", rate_bps, **kind)
    for controller in controllers:
        controller.wait_until_up()
    testbed.connect(*(controller.target for controller in controllers))
    return testbed, shaper


def await_capacity(controller, rate_bps, timeout_s=30):
    """Wait until the link counts as this wide, within a tenth. Return how long that has taken."""
    started, expected = time.monotonic(), pytest.approx(rate_bps, rel=0.1)

    def is_found():
        return link(controller, "s1", "s2").get("capacity_bps") == expected

    wait_for(is_found, f"a capacity of {rate_bps:g} b/s", timeout_s)
    return time.monotonic() - started


def send_layers(testbed, *rates_bps):
    for group, rate_bps in zip(LAYERS, rates_bps, strict=False):
        probe(testbed, "studio", "send", group, rate_bps, 300)
