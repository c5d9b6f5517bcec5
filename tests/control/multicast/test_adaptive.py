"""Adaptive groups on the model, judged after every table change by where packets really go."""

from dataclasses import replace
from itertools import groupby
from random import Random

import pytest

from harness.networks import random_topology, topology_of
from harness.simulation import Simulation
from layercast.control.events import ShaperRead
from layercast.control.playlist import programmes
from layercast.web.playlist import playlist

ADDRESS = "239.20.0.1"
TV = {"name": "tv", "source": "studio", "mode": "replicated", "adaptive_group": ADDRESS}
FIXED = TV | {"layer_rates": ["1M", "3M", "6M"]}


def streams_at(network, address=ADDRESS, session=None):
    """The streams that each host gets at the address, counted from 1."""
    session, streams = session or network.policy.sessions[0], {name: [] for name in network.hosts}
    for number, group in enumerate(session.groups, 1):
        for host, fields in network.trace(network.source_of(session), group).arrivals:
            if fields["ipv4_dst"] == address:
                assert fields["eth_dst"] == "01:00:5e:" + bytes(
                    map(int, address.split(".")[1:])
                ).hex(":")
                streams[host].append(number)
    return {host: numbers for host, numbers in streams.items() if numbers}


def watched(network):
    """Fails as soon as a host gets two streams. Returns what each has had, in order."""
    history = []

    def look():
        history.append(streams := streams_at(network))
        assert all(len(numbers) == 1 for numbers in streams.values()), streams

    network.after_each_change.append(look)
    return lambda host: [k for k, _ in groupby(s[host][0] for s in history if host in s)]


def tune_in(network, *hosts):
    for host in hosts:
        network.subscribe(host, [ADDRESS])
    network.settle()


def shaped(network):
    """Leave the capacities out of the topology file, so that the shapers' rates count."""
    links = {arc: k._replace(capacity_source="default") for arc, k in network.network.links.items()}
    network.told_topology = replace(
        network.told_topology, network=replace(network.network, links=links)
    )


def set_capacity(network, tail, head, rate_bps):
    at = next(at for at, arc in network.arc_from.items() if (arc.tail, arc.head) == (tail, head))
    network.tell_controller(ShaperRead(*at, rate_bps))


@pytest.mark.parametrize("has_groups", [True, False])
def test_each_host_gets_the_best_stream_that_fits_at_the_one_address(has_groups):
    def equip(network):
        for switch in network.switches.values():
            switch.has_groups = has_groups

    roomy = topology_of("studio h1 h2 h3", "studio-s1:50M s1-s2:20M s2-h1:1.5M s2-h2:4M s1-h3:8M")
    network = Simulation(roomy, {"sessions": [FIXED]}, prepare=equip)
    tune_in(network, "h1", "h2", "h3")
    assert streams_at(network) == {"h1": [1], "h2": [2], "h3": [3]}
    assert not any(streams_at(network, group) for group in network.policy.sessions[0].groups)
    network.unsubscribe("h2", [ADDRESS])
    network.join("h2", layers=1)
    assert streams_at(network) == {"h1": [1], "h3": [3]}
    assert streams_at(network, "239.10.0.1") == {"h2": [1]}
    network.run(40)
    assert network.status()["counters"]["repairs"] == 0
    assert all("no groups" in warning for warning in network.status()["warnings"])


def test_a_host_moves_down_at_once_and_a_flapping_link_moves_it_up_ever_later():
    ring = Simulation("ring", {"sessions": [FIXED]}, prepare=shaped)
    history = watched(ring)
    tune_in(ring, "h3")
    for hold_s in (5, 10, 20):
        set_capacity(ring, "s4", "h3", 4e6)
        ring.run(0.2)
        assert streams_at(ring) == {"h3": [2]}
        ring.run(0.8)
        set_capacity(ring, "s4", "h3", 8e6)
        ring.run(hold_s - 1)
        assert streams_at(ring) == {"h3": [2]}
        assert "waits before it tries stream 3" in ring.receiver("h3")["reason"]
        ring.run(1)
        assert streams_at(ring) == {"h3": [3]}
    assert history("h3") == [3, 2, 3, 2, 3, 2, 3]


def test_hosts_behind_one_port_share_the_lowest_stream_and_a_plain_member_keeps_its_own():
    def equip(network):
        for name, address in (("box", "10.0.0.51"), ("plain", "10.0.0.52")):
            network.add_host(name, network.hosts["h3"].at, address)

    limited = FIXED | {"receivers": {"10.0.0.51": {"max_rate": "1M"}}}
    ring = Simulation("ring", {"sessions": [limited]}, prepare=equip)
    watched(ring)
    tune_in(ring, "h3", "box")
    ring.join("plain", layers=1)
    assert streams_at(ring)["h3"] == streams_at(ring, "239.10.0.1")["plain"] == [1]
    ring.unsubscribe("box", [ADDRESS])
    ring.run(6)  # It has just moved down, and so has to wait.
    assert streams_at(ring)["h3"] == [3]


def test_a_host_on_a_shared_segment_is_served_beside_the_switch_beyond_it():
    def equip(network):
        ends = network.ends("s1", "s2")
        network.add_bridge(ends)
        network.add_host("box", ends[0], "10.0.0.51")

    chain = topology_of("studio far", "studio-s1:50M s1-s2:50M s2-far:8M")
    network = Simulation(chain, {"sessions": [FIXED]}, prepare=equip)
    watched(network)
    tune_in(network, "box")
    tune_in(network, "far")
    assert streams_at(network) == {"box": [3], "far": [3]}
    network.unsubscribe("box", [ADDRESS])
    network.settle()
    assert streams_at(network) == {"far": [3]}


@pytest.mark.parametrize(("capacity_bps", "expected"), [(8e6, [3]), (4e6, [3, 2])])
def test_a_restart_keeps_the_stream_or_changes_it_cleanly(capacity_bps, expected):
    ring = Simulation("ring", {"sessions": [FIXED]}, prepare=shaped)
    tune_in(ring, "h3")
    history, gaps = watched(ring), []
    ring.after_each_change.append(lambda: gaps.append(not streams_at(ring)))
    ring.start_controller()
    set_capacity(ring, "s4", "h3", capacity_bps)
    ring.run(8)
    assert history("h3") == expected and any(gaps) == (len(expected) > 1)
    assert not streams_at(ring, "239.10.0.3")


@pytest.mark.parametrize("seed", range(6))
def test_no_host_ever_gets_two_streams_while_members_links_and_rates_change(seed):
    random = Random(seed)
    topology = random_topology(random, switches=5, receivers=4, one_way=0)
    source, *hosts = topology["hosts"]
    keys = (FIXED if seed % 2 else TV) | {"source": source, "protect": seed > 3}
    network, members = Simulation(topology, {"sessions": [keys]}, seed, prepare=shaped), set()
    watched(network)
    for _ in range(30):
        arc, host = random.choice(list(network.arc_from.values())), random.choice(hosts)
        if (draw := random.random()) < 0.4:
            members ^= {host}
            (network.subscribe if host in members else network.unsubscribe)(host, [ADDRESS])
        elif draw < 0.85 or arc.head not in network.dpids:
            set_capacity(network, arc.tail, arc.head, random.choice([1.5e6, 4e6, 8e6, 20e6]))
        else:
            network.set_link(arc.tail, arc.head, up=random.random() < 0.5)
        network.run(random.choice([0.01, 0.06, 0.4, 1.5]))
    network.settle()
    receivers = network.status()["sessions"][0]["receivers"]
    assert {receiver["host"] for receiver in receivers} == members
    assert streams_at(network) == {r["host"]: r["layer_numbers"] for r in receivers if r["layers"]}


def test_each_channel_of_a_line_up_has_the_next_address():
    ring = Simulation("ring", {"sessions": [FIXED | {"channels": 5}]})
    ring.subscribe("h2", ["239.20.0.4"])
    ring.settle()
    assert streams_at(ring, "239.20.0.4", ring.policy.sessions[0].expanded()[3]) == {"h2": [2]}


def test_a_sender_is_asked_for_a_key_frame_by_a_receiver_and_for_a_stock_player():
    ring = Simulation("ring", {"sessions": [FIXED]}, prepare=shaped)

    def requests():
        ring.settle()
        return ring.hosts["studio"].announcements["send", "tv"].key_requests

    ring.hello("studio", "send", "tv", is_plain=True)
    tune_in(ring, "h3")
    assert requests() == 1
    set_capacity(ring, "s4", "h3", 4e6)
    assert requests() == 2
    ring.hello("h1", "receive", "tv", wants_key=True)
    assert requests() == 2  # It is no member yet.
    ring.hello("h1", "receive", "tv")
    ring.join("h1", layers=1)
    before = requests()
    ring.hello("h1", "receive", "tv", wants_key=True)
    assert requests() == before + 1


def test_the_playlist_lists_what_stock_players_can_open():
    sessions = [
        FIXED | {"name": "news,\u2028udp://elsewhere", "channels": 2, "source": "10.0.0.77"},
        {"name": "two", "source": "10.0.0.77", "group": "ff15::1", "port": 1234},
        {"name": "own format", "source": "studio"},
        {"name": "coded", "source": "10.0.0.77", "routing": "coded"},
    ]
    sessions[1] |= {"mode": "replicated", "layer_rates": ["1M", "2M"]}
    assert playlist(programmes(Simulation("ring", {"sessions": sessions}).controller)).split(
        "\n"
    ) == [
        "#EXTM3U",
        *("#EXTINF:-1,news, udp://elsewhere-1", "udp://@239.20.0.1:5004"),
        *("#EXTINF:-1,news, udp://elsewhere-2", "udp://@239.20.0.2:5004"),
        *("#EXTINF:-1,two (1 Mb/s)", "udp://@[ff15::1]:1234"),
        *("#EXTINF:-1,two (2 Mb/s)", "udp://@[ff15::2]:1234"),
        "",
    ]


def test_more_players_on_one_switch_than_fit_one_message_each_get_one_copy():
    names = [f"p{n}" for n in range(1100)]

    def equip(simulation):
        for number, name in enumerate(names):
            simulation.add_host(
                name, simulation.add_port("s2"), f"10.1.{number >> 8}.{number & 255}"
            )

    topology = topology_of("studio", "studio-s1:50M s1-s2:50M")
    network = Simulation(topology, {"sessions": [FIXED]}, prepare=equip)
    tune_in(network, *names)
    assert streams_at(network) == {name: [3] for name in names}
    assert not network.switch("s2").errors
