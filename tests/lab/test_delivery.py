"""Status says when packets go missing, and a meter lets an encoder's bursts through."""

import pytest

from harness.lab import (
    GROUP,
    TV,
    await_warning,
    controlled,
    in_lab,
    ofctl,
    policy_flag,
    served,
    warned,
)
from harness.networks import topology_of
from harness.sockets import probe, stopped
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.testbed import wait_for

LINE = topology_of("studio h1", "studio-s1:100M s1-s2:100M s2-h1:100M")


@pytest.mark.needs("ffmpeg")
@in_lab
def test_x264_passes_the_default_meter_and_a_small_burst_is_reported(tmp_path):
    still_noise = "-f lavfi -i color=gray:size=640x360:rate=25:duration=4,noise=alls=60"
    x264 = "-c:v libx264 -preset ultrafast -g 50 -b:v 1.5M -maxrate 1.5M -bufsize 3M"
    run("ffmpeg", "-v", "error", *still_noise.split(), *x264.split(), tmp_path / "clip.ts")
    testbed, controller = controlled(LINE, *policy_flag(layer_rates=["2M"]))
    sent, received = (probe(testbed, host, "listen", 60, GROUP) for host in ("studio", "h1"))
    wait_for(lambda: "10.0.0.2" in served(controller) and controller.status()["settled"], "h1")

    def play(repeats):
        source = "-re", "-stream_loop", repeats, "-i", tmp_path / "clip.ts"
        sink = "-c", "copy", "-f", "mpegts", f"udp://{GROUP}:5004?ttl=8&pkt_size=1316"
        return testbed.start("studio", "ffmpeg", "-v", "fatal", *source, *sink)

    assert play(repeats=0).wait() == 0
    await_warning(controller, "nothing arrives at s1:1; is its sender running?")
    assert stopped(received)[GROUP]["packets"] == stopped(sent)[GROUP]["packets"] > 300
    assert controller.status()["counters"]["meter_drops"] == 0

    small = TV | {"layer_rates": ["2M"], "burst": "300ms"}
    assert controller.request("PUT", "/api/v1/sessions/tv", small)[0] == 200
    probe(testbed, "h1", "listen", 60, GROUP)
    play(repeats=10)
    assert "larger `burst`" in await_warning(controller, "in its meter at s1:1")
    assert controller.status()["counters"]["meter_drops"] > 50


@in_lab
def test_a_layer_that_another_programs_entry_takes_is_reported_until_it_is_back():
    testbed, controller = controlled(LINE, *policy_flag(layer_rates=["500k"]))
    probe(testbed, "studio", "send", GROUP, 4e5, 90)
    probe(testbed, "h1", "listen", 90, GROUP)
    thief = f"priority=65000,ip,nw_dst={GROUP}"
    ofctl("add-flow", "s2", f"{thief},actions=drop")
    await_warning(controller, "layer 1 of tv does not flow from s1:2 to s2")
    ofctl("del-flows", "--strict", "s2", thief)
    wait_for(lambda: not warned(controller, "layer 1"), "the warning to go")
