"""The controller's own reader of replies, against os-ken's."""

import struct
from types import SimpleNamespace

import pytest
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from harness.simulation import Simulation
from layercast.experiments.simulation.decoding import listed_group, listed_meter, listed_rule
from layercast.openflow import messages, replies
from layercast.openflow.entries import Flow, Group, Meter


def reply(kind, items):
    body = struct.pack("!HH4x", kind, 0) + b"".join(items)
    message = struct.pack("!BBHI", 4, of.OFPT_MULTIPART_REPLY, 8 + len(body), 1) + body
    datapath = SimpleNamespace(ofproto=of, ofproto_parser=parser)
    theirs = parser.msg_parser(datapath, 4, of.OFPT_MULTIPART_REPLY, len(message), 1, message).body
    return replies.listing(message)[0], theirs


@pytest.fixture(scope="module")
def added():
    """The messages that add every kind of entry, by kind."""
    sessions = [
        {"name": "a", "source": "studio", "protect": True, "dscp": 46, "queue": 2},
        {"name": "b", "source": "studio", "group": "ff15::1", "vlan": 7, "channels": 3},
    ]
    ring = Simulation("ring", {"sessions": sessions})
    ring.join("h2")
    entries = [
        e
        for shadow in ring.controller.context.tables._shadows.values()
        for e in shadow._wanted.values()
    ]
    return {
        kind: [messages.add(e, 0) for e in entries if isinstance(e, kind)]
        for kind in (Flow, Group, Meter)
    }


def test_flows(added):
    items = (
        struct.pack("!HB21x8sQQ", len(m), m[24], m[8:16], 5, 700) + m[48:] for m in added[Flow]
    )
    ours, theirs = reply(of.OFPMP_FLOW, items)
    assert len(ours) == len(added[Flow])
    for flow, other in zip(ours, theirs, strict=True):
        assert flow[:4] == (other.cookie, other.byte_count, other.packet_count, other.table_id)
        assert flow.read_rule() == listed_rule(other.match, other.instructions)


def test_groups_and_meters(added):
    groups, meters = (
        [struct.pack("!H", len(m) - 8) + m[10:] for m in added[k]] for k in (Group, Meter)
    )
    ours, theirs = reply(of.OFPMP_GROUP_DESC, groups)
    assert ours and ours == [listed_group(g.group_id, g.type, g.buckets) for g in theirs]
    ours, theirs = reply(of.OFPMP_METER_CONFIG, meters)
    assert ours and ours == [listed_meter(m.meter_id, m.flags, m.bands) for m in theirs]


def age_s(listed):
    return listed.duration_sec + listed.duration_nsec / 1e9


def test_counters():
    ours, theirs = reply(of.OFPMP_PORT_STATS, [bytes(range(k, k + 112)) for k in (0, 9)])
    assert ours == [
        (p.port_no, p.rx_packets, p.tx_packets, p.rx_bytes, p.tx_bytes, age_s(p)) for p in theirs
    ]
    ours, theirs = reply(of.OFPMP_METER, [struct.pack("!IH", 1, 72) + bytes(range(66))])
    (meter,) = theirs
    drops = sum(band.packet_band_count for band in meter.band_stats)
    assert ours == [(1, meter.packet_in_count, meter.byte_in_count, age_s(meter), drops)]


@pytest.mark.parametrize("length", [0, 200])
def test_a_wrong_length_is_an_error_and_no_endless_loop(length):
    with pytest.raises(ValueError, match="claims a length"):
        replies.listing(struct.pack("!8xHH4xH62x", of.OFPMP_FLOW, 0, length))
