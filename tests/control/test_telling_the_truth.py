"""What the status and the history say, beside what the model's hosts really get."""

import logging
from math import inf

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.chronicle import Chronicle
from layercast.model.session import Override

STREAMS = {"mode": "replicated", "layer_rates": "1M,3M", "adaptive_group": "239.20.0.1"}


def warnings(network):
    details = network.status()["warning_details"]
    assert network.status()["warnings"] == [warning["text"] for warning in details]
    return [(warning["code"], warning["subject"], warning["count"]) for warning in details]


def chronicled(network):
    happened = []
    network.chronicle = Chronicle(happened.append, network.agenda.after)
    network.chronicle.follow(network.controller)
    happened.clear()
    return happened


def texts(happened, *kinds):
    return [happening.text for happening in happened if happening.kind in kinds]


def test_a_dead_channel_looks_dead_until_its_sender_is_back(ring):
    ring.join("h2")
    for streams, rate_bps in ((True, 3e6), (False, 0), (True, 3e6)):
        ring.hosts["studio"].streams = streams
        ring.run(6)
        (session,) = ring.status()["sessions"]
        assert (session["on_air"], session["satisfaction"]) == (streams, float(streams))
        assert (session["planned_bps"], session["throughput_bps"]) == (3e6, rate_bps)
        assert session["measured_bps"] == pytest.approx(rate_bps, rel=0.02)
        assert warnings(ring) == [("off_air", "studio", 1)] * (not streams)


def test_a_sender_that_rests_while_no_one_watches_is_never_off_air():
    ring = Simulation("ring")
    ring.run(10)
    ring.join("h2", settle=False)
    for _ in range(60):
        assert ring.status()["sessions"][0]["on_air"] and not warnings(ring)
        ring.run(0.1)


def test_a_stock_channel_is_off_air_also_while_no_one_watches():
    ring = Simulation("ring", agents=False, layer_rates="1M")
    ring.hosts["studio"].streams = False
    ring.run(6)
    assert not ring.status()["sessions"][0]["on_air"] and not warnings(ring)


def test_each_receivers_measured_rate_is_what_reaches_it_over_lossy_links(ring):
    ring.join("h1", "h2", "h3")
    ring.lost_shares |= {ring.port("s1", "s2"): 0.1, ring.port("s3", "h2"): 0.3}
    ring.run(15)
    (session,) = ring.status()["sessions"]
    real_bps = [ring.received_bps(host).total() for host in ("h1", "h2", "h3")]
    assert real_bps == pytest.approx([0.9e6, 0.63 * 3e6, 3e6])
    assert [r["measured_bps"] for r in session["receivers"]] == pytest.approx(real_bps, rel=0.03)
    assert session["loss"] == pytest.approx(1 - sum(real_bps) / 7e6, abs=0.02)
    assert ring.link("s1", "s2")["loss"] == pytest.approx(0.1, abs=0.02)


def test_one_missing_source_of_a_line_up_is_one_warning():
    line_up = {"name": "tv", "source": "10.0.0.99", "layer_rates": "100k", "channels": 46}
    ring = Simulation("ring", {"sessions": [line_up]}, tell_topology=False)
    ring.subscribe("h3", [channel.groups[0] for channel in ring.sessions])
    ring.run(5)
    assert warnings(ring) == [("source_not_found", "10.0.0.99", 46)]
    assert ring.status()["warning_details"][0]["sessions"] == [f"tv-{n}" for n in range(1, 47)]


def test_a_cut_that_leaves_viewers_with_nothing_raises_one_warning_and_it_is_cleared():
    line = Simulation(topology_of("a h1 h2", "a-s1:9M s1-s2:9M s2-h1:2M s2-h2:5M"), source="a")
    happened = chronicled(line)
    line.join("h1", "h2")
    line.set_link("s1", "s2", up=False)
    line.run(4)
    assert warnings(line) == [("viewers_unserved", "tv", 2)]
    line.set_link("s1", "s2", up=True)
    line.run(5)
    text = "these viewers get nothing of tv: h1, h2"
    assert texts(happened, "link", "warning", "cleared") == [
        "link s1-s2 failed: a port went down",
        f"[viewers_unserved] {text}",
        "link s1-s2 is back",
        f"cleared [viewers_unserved]: {text}",
    ]
    assert {h.details["session"] for h in happened if h.kind != "link"} == {"tv"}


def test_a_viewer_whose_own_link_is_cut_has_not_left(ring):
    happened = chronicled(ring)
    ring.join("h1", "h2")
    ring.set_link("s2", "h1", up=False)
    ring.leave("h2")
    assert texts(happened, "leave") == ["h1 is cut off from tv: its link is down", "h2 leaves tv"]
    assert ring.status()["sessions"][0]["cut_off"] == ["h1"]
    assert warnings(ring) == [("viewers_cut_off", "tv", 1)]
    ring.set_link("s2", "h1", up=True)
    ring.run(3)
    assert not warnings(ring) and ring.receiver("h1")["layers"] == 1


def test_the_briefest_visit_is_recorded_and_a_restart_is_no_leave(ring):
    happened = chronicled(ring)
    ring.join("h2")
    for change in (ring.join, ring.leave):
        change("h1", settle=False)
        ring.run(0.001)
    ring.start_controller()
    ring.chronicle.follow(ring.controller)
    ring.run(40)
    assert texts(happened, "join", "leave", "layers") == [
        "h2 joins tv, and gets layers 1, 2 (3 Mb/s)",
        "h1 joins tv, and gets layer 1 (1 Mb/s)",
        "h1 leaves tv",
    ]
    assert not texts(happened, "source")


def test_a_move_between_streams_is_an_event_and_an_operators_limit_is_called_one():
    ring = Simulation("ring", **STREAMS)
    ring.subscribe("h2", [STREAMS["adaptive_group"]])
    ring.run(1)
    happened = chronicled(ring)
    ring.configure(ring.policy, {"tv": {"h2": Override(rate_bps=1.5e6)}})
    ring.run(0.5)
    assert texts(happened, "join")[-1].endswith("stream 1 (1 Mb/s)")
    assert ring.receiver("h2")["reason"].startswith("an operator limits it to 1.5 Mb/s, and stream")
    ring.configure(ring.policy, {"tv": {"h2": Override(rate_bps=inf)}})
    ring.run(8)
    (move,) = (happening for happening in happened if happening.kind == "layers")
    assert move.text == "h2 now gets stream 2 (3 Mb/s) of tv"
    assert (move.details["layers"], move.details["layer_numbers"]) == (1, [2])


def test_a_limit_that_the_layers_are_fitted_to_is_still_the_reason():
    ring = Simulation("ring")
    ring.configure(ring.policy, {"tv": {"h2": Override(rate_bps=1.5e6)}})
    ring.join("h2")
    receiver = ring.receiver("h2")
    assert (receiver["reason"], receiver["bottleneck"]) == (
        "an operator limits it to 1.5 Mb/s",
        None,
    )


def test_a_changed_source_is_an_event():
    ring = Simulation("ring", source=["studio", "h3"], layer_rates="1M")
    happened = chronicled(ring)
    ring.join("h2")
    ring.run(2)
    ring.hosts["studio"].streams = False
    ring.run(5)
    assert texts(happened, "source") == ["tv now comes from h3 at s4:3"]


def test_a_direct_link_that_misses_its_first_lldp_is_never_called_a_shared_segment(caplog):
    def lose_lldp(network):
        network.probe_delays_s |= dict.fromkeys(network.ends("s1", "s2"), 0.15)

    caplog.set_level(logging.INFO)
    ring = Simulation("ring", prepare=lose_lldp)
    ring.run(3)
    assert "shared segment" not in caplog.text
    ring.add_bridge([ring.add_port("s1"), ring.add_port("s3")])
    ring.run(3)
    assert caplog.text.count("shared segment") == len(ring.status()["segments"]) == 1
