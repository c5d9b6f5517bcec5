"""Users' methods and apps in the real controller, under os-ken and under Ryu."""

import os
from pathlib import Path
from subprocess import DEVNULL

import pytest

from harness import methods
from harness.lab import (
    TV,
    await_warning,
    in_lab,
    keep_receiving,
    link,
    policy_flag,
    scenario,
    steady_rate_bps,
    stream_to,
)
from layercast.experiments.lab.processes import LAYERCAST, ControllerProcess
from layercast.experiments.lab.testbed import Testbed, wait_for

GUEST = Path(methods.__file__).with_name("guest_app.py")
NEEDS_RYU = pytest.mark.skipif(
    not {"LAYERCAST_RYU_PYTHON", "CI"} & os.environ.keys(),
    reason="scripts/test installs Ryu on Python 3.11, and sets LAYERCAST_RYU_PYTHON",
)


@pytest.mark.parametrize("framework", ["os-ken", pytest.param("ryu", marks=NEEDS_RYU)])
@in_lab
def test_a_plugin_routes_the_packets_and_an_app_runs_beside(framework):
    launcher = LAYERCAST
    if framework == "ryu":
        python = os.environ["LAYERCAST_RYU_PYTHON"]
        launcher = "env", "LAYERCAST_FRAMEWORK=ryu", python, "-m", "layercast"
    flags = "--plugin", methods.__file__, "--app", GUEST, *policy_flag(routing="costliest")
    controller = ControllerProcess(flags, launcher=launcher)
    testbed = Testbed(scenario("ring").topology)
    controller.wait_until_up()
    testbed.connect(controller.target)
    receiver = stream_to(testbed, "h3")
    wait_for(lambda: link(controller, "s3", "s4").get("load_bps") == 3e6, "the long way round")
    wait_for(lambda: controller.status()["settled"], "the tree to move")
    before = testbed.carried_bytes()
    assert steady_rate_bps(receiver) == pytest.approx(3e6, rel=0.05)
    carried = {(a.tail, a.head): n - before[a] for a, n in testbed.carried_bytes().items()}
    assert carried["s3", "s4"] > 10 * carried["s1", "s4"]

    testbed.start(
        "h1", "ping", "-6", "-c", 300, "-i", 0.01, "-q", "ff02::1%h1-eth0", stdout=DEVNULL
    )
    for words in ("entry at 1", "entry at 4", "refused", "many packets"):
        wait_for(lambda: f"guest: {words}" in controller.log(), words, 60)
    assert "not asked for" not in controller.log() and "too early" not in controller.log()
    assert not controller.status()["warnings"]

    session = "/api/v1/sessions/tv"
    assert controller.request("PUT", session, TV | {"routing": "os:system"})[0] in (400, 422)
    assert controller.request("PUT", session, TV | {"routing": "broken"})[0] == 200
    assert "does not reach the receiver" in await_warning(controller, "method 'broken'")
    keep_receiving(receiver)
    if framework == "ryu":
        assert "greenlet" in Path(f"/proc/{controller.process.pid}/maps").read_text()
    controller.process.terminate()
    assert controller.process.wait(10) == 0 and "guest: closed" in controller.log()
