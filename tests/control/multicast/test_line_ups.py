"""Line-ups, and the keys `dscp` and `queue`, on the model."""

from dataclasses import replace

import layercast
from harness import packets
from harness.hosts import Router
from harness.simulation import Simulation
from layercast.model.session import Override
from layercast.model.settings import QosSettings

LINE_UP = {
    "sessions": [{"name": "tv", "source": "studio", "layer_rates": ["1M", "2M"], "channels": 200}]
}
CHANNEL_150 = "239.10.1.43", "239.10.1.44"


def open_sessions(network):
    return [session["name"] for session in network.status()["sessions"]]


def entry_count(network):
    return sum(len(s.flows) + len(s.groups) + len(s.meters) for s in network.switches.values())


def test_a_channel_costs_nothing_until_it_is_joined_and_again_after_the_last_leave():
    def equip(network):
        network.hosts["h1"].router = Router()

    ring = Simulation("ring", LINE_UP, prepare=equip)
    ring.run(3)
    idle, packet_count = entry_count(ring), ring.status()["counters"]["packets"]
    ring.send("studio", packets.datagram(ring.hosts["studio"].mac, "10.0.0.1", CHANNEL_150[0]))
    ring.run(0)
    assert ring.status()["counters"]["packets"] == packet_count and not open_sessions(ring)
    assert not ring.trace("studio", CHANNEL_150[0]).copies
    assert idle < entry_count(Simulation("ring", {"sessions": []})) + 20

    ring.subscribe("h2", CHANNEL_150)
    ring.run(0)
    assert [ring.trace("studio", group).copies for group in CHANNEL_150] == [
        {"h1": 1, "h2": 1},
        {"h2": 1},
    ]
    assert open_sessions(ring) == ["tv-150"]
    ring.unsubscribe("h2", CHANNEL_150)
    ring.run(4)
    assert not open_sessions(ring) and entry_count(ring) == idle


def test_channels_share_a_link_like_sessions_through_zapping_a_reload_and_a_restart():
    ring = Simulation("ring", LINE_UP)
    channels = ring.policy.sessions[0].expanded()
    for channel in channels[:40]:
        ring.subscribe("h2", channel.groups)
        ring.run(0.13)
        if channel is not channels[0]:
            ring.unsubscribe("h2", channel.groups)
    ring.subscribe("h2", channels[199].groups)
    ring.configure(replace(ring.policy, headroom=0), {"tv-7": {"h3": Override(static=True)}})
    ring.run(3)
    assert open_sessions(ring) == ["tv-1", "tv-7", "tv-200"]
    ring.start_controller()
    ring.run(15)
    delivered = [
        sum(ring.trace("studio", g).copies["h2"] for g in channels[k].groups) for k in (0, 199)
    ]
    assert delivered == [1, 1]  # its link has 4 Mb/s, less the headroom


def test_an_offline_plan_has_the_joined_channels_only():
    events = {"events": [{"join": "h2", "session": "tv-150"}, {"join": "h3", "session": "tv"}]}
    sessions = layercast.plan("ring", LINE_UP, events)["sessions"]
    assert [(s["name"], s["layers"][0]["group"]) for s in sessions] == [
        ("tv-1", "239.10.0.1"),
        ("tv-150", CHANNEL_150[0]),
    ]


def test_each_layer_gets_its_dscp_and_queue_and_a_change_of_them_is_hitless():
    ring = Simulation("ring", layer_rates="1M,2M", dscp="46,0", queue="2")
    ring.join("h2")

    def service():
        arrived = (ring.trace("studio", g).fields["h2"] for g in ring.policy.sessions[0].groups)
        return [(fields.get("ip_dscp"), fields.get("queue")) for fields in arrived]

    assert service() == [(46, 2), (0, 2)]
    with ring.tracing("h2") as copies:
        ring.configure(
            replace(
                ring.policy,
                sessions=(replace(ring.policy.sessions[0], qos=QosSettings(queue=(1, 0))),),
            )
        )
        ring.run(3)
    assert service() == [(None, 1), (None, 0)] and copies == {1}
