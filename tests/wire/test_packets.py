import json
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, icmpv6, ipv6, packet_utils

from harness import packets
from harness.simulation import Simulation
from layercast.control.events import PacketIn
from layercast.hosts.video.assembly import Assembler
from layercast.wire import agent, data, frames, lldp, membership, neighbours, repair, video
from layercast.wire.membership import Record, RecordType
from layercast.wire.train import train_rate_bps

MAC, KEY = "02:00:00:00:00:01", b"key"
HELLO = agent.encode(agent.Hello("receive", "tv", 2e6, 2))
SAMPLES = [
    packets.report(MAC, "10.0.0.2", ((4, "239.10.0.1", ("10.0.0.9",)), (5, "239.1.1.1", ()))),
    packets.report(MAC, "::", ((4, "ff15::1", ("fd00::1",)),)),
    packets.old_report(MAC, "10.0.0.2", "239.10.0.1", 0x16),
    packets.old_report(MAC, "::", "ff15::1", 131),
    packets.datagram(MAC, "10.0.0.2", agent.AGENT_GROUP, HELLO, 5, agent.AGENT_PORT),
    packets.datagram(MAC, "10.0.0.2", "239.5.5.5"),
    packets.arp_frame(MAC, "10.0.0.2", "10.0.0.1"),
    lldp.build_probe(lldp.Probe(1, 2, 3.0), KEY),
]


@st.composite
def damaged(draw, samples):
    sample = bytearray(draw(st.sampled_from(samples)))
    for position, byte in draw(
        st.lists(st.tuples(st.integers(0, len(sample) - 1), st.integers(0, 255)), max_size=4)
    ):
        sample[position] = byte
    return bytes(sample[: draw(st.just(len(sample)) | st.integers(0, len(sample)))]) + draw(
        st.binary(max_size=8)
    )


def records(frame):
    return list(membership.parse_report(frames.parse_frame(frame)))


def test_reports_of_every_version():
    assert records(SAMPLES[0]) == [
        Record(RecordType.TO_EXCLUDE, "239.10.0.1", ("10.0.0.9",)),
        Record(RecordType.ALLOW, "239.1.1.1"),
    ]
    assert records(SAMPLES[1]) == [Record(RecordType.TO_EXCLUDE, "ff15::1", ("fd00::1",))]
    assert records(SAMPLES[2] + bytes(20)) == [
        Record(RecordType.IS_EXCLUDE, "239.10.0.1", (), True)
    ]
    assert records(SAMPLES[3]) == [Record(RecordType.IS_EXCLUDE, "ff15::1", (), True)]


def test_a_wrong_checksum_or_an_unknown_type_counts_for_nothing():
    assert records(SAMPLES[2][:41] + b"\x07" + SAMPLES[2][42:]) == []
    assert records(packets.old_report(MAC, "10.0.0.2", "239.10.0.1", 0x1F)) == []


def test_the_frames_that_look_for_hosts_read_back_with_another_library():
    request, ping = map(packets.decode, neighbours.searches("10.0.0.7"))
    assert (request["arp"].opcode, request["arp"].dst_ip) == (1, "10.0.0.7")
    assert (ping["ipv4"].src, ping["ipv4"].dst, ping["icmp"].type) == ("10.0.0.6", "10.0.0.7", 8)
    (solicitation,) = map(packets.decode, neighbours.searches("fd00::1:2345"))
    assert solicitation["icmpv6"].data.dst == "fd00::1:2345"
    assert (solicitation["ipv6"].dst, solicitation["ipv6"].hop_limit) == ("ff02::1:ff01:2345", 255)
    advertisement = icmpv6.icmpv6(136, data=icmpv6.nd_neighbor(dst="fd00::2"))
    header = ethernet.ethernet(MAC, MAC, 0x86DD), ipv6.ipv6(src="fd00::2", nxt=58)
    for frame, is_answer in (
        (packets.arp_frame(MAC, "10.0.0.2", "10.0.0.1", reply_to=MAC), True),
        (packets.arp_frame(MAC, "10.0.0.2", "10.0.0.1"), False),
        (packets.build(*header, advertisement), True),
        (SAMPLES[3], False),
    ):
        assert neighbours.is_answer(frames.parse_frame(frame)) == is_answer


def test_queries_read_back_with_another_library():
    v4 = packets.decode(membership.query("239.1.2.3", 2.5, 30))
    query = v4["igmpv3_query"]
    assert (v4["ethernet"].dst, v4["ipv4"].ttl, v4["ipv4"].option) == (
        "01:00:5e:01:02:03",
        1,
        b"\x94\x04\0\0",
    )
    assert (query.address, query.maxresp, query.qrv, query.qqic) == ("239.1.2.3", 25, 2, 30)
    v6 = packets.decode(membership.query("::", 2.5, 30))
    assert (v6["ipv6"].src[:4], v6["ipv6"].dst, v6["icmpv6"].data.maxresp) == (
        "fe80",
        "ff02::1",
        2500,
    )


@given(st.binary())
def test_the_checksum_is_rfc_1071s(message):
    assert frames.checksum(message) == packet_utils.checksum(message)


def test_probes_are_standard_lldp_and_need_the_key():
    assert packets.decode(SAMPLES[-1])["lldp"].tlvs[0].chassis_id == b"dpid:0000000000000001"
    payload = frames.parse_frame(SAMPLES[-1]).payload
    assert (lldp.parse_probe(payload, KEY), lldp.parse_probe(payload, b"other")) == (
        (1, 2, 3.0, 0),
        None,
    )


def test_a_long_announcement_is_fragmented():
    pieces = [
        packets.decode(frame)["ipv4"] for frame in frames.udp_to_host(bytes(6), 1, 2, bytes(3000))
    ]
    assert [(piece.offset * 8, piece.flags, piece.total_length - 20) for piece in pieces] == [
        (0, 1, 1472),
        (1472, 1, 1472),
        (2944, 0, 64),
    ]


def test_a_train_reads_past_a_shapers_burst_and_a_late_packet():
    arrivals = [0.0] * 10 + [0.0024 * n for n in range(1, 51)]
    arrivals[-1] += 0.05
    assert train_rate_bps(arrivals) == pytest.approx(5e6)


@given(
    st.binary(max_size=80)
    | damaged(
        [
            HELLO,
            data.build_packet(data.Packet(1, 0, 1, 2, 3, b"abc")),
            data.build_coded(data.CodedPacket(0, 1, 2, 2, bytes(12))),
            data.build_repair(data.RepairPacket(0, 1, 2, 3, 1, bytes(12))),
            repair.build_requests(1, [repair.Request(0, 1, 2, 3, 1, 0)]),
            agent.encode(agent.Hello("send", "tv", curve=((1e5, 10), (1e6, 80)))),
            SAMPLES[-1][14:],
        ]
    )
)
def test_no_payload_crashes_a_parser(payload):
    for parse, kinds in [
        (agent.parse_hello, agent.Hello),
        (agent.parse_announcement, agent.Announcement),
        (data.parse_data, data.Packet | data.RepairPacket | data.CodedPacket),
        (repair.parse_requests, list),
        (lambda payload: lldp.parse_probe(payload, KEY), lldp.Probe),
    ]:
        assert isinstance(parse(payload), kinds | None)


LADDER = video.Structure((video.Size(16, 16), video.Size(32, 32)), (0, 1, 2))
FORMAT = video.Format(LADDER, Fraction(25), video.Colour(), 2)
UNITS = [
    *(video.Unit(track, 1, 0, b"\x83frame", 0, FORMAT) for track in (0, 1)),
    *(video.Unit(track, 2, 3600, b"\x87" + bytes(20), 1) for track in (0, 1, video.SOUND)),
]
PIECES = [video.build_piece(video.whole_piece(unit)) for unit in UNITS]


@given(st.lists(st.tuples(st.integers(0, 2), damaged(PIECES) | st.sampled_from(PIECES))))
def test_no_damaged_video_crashes_the_assembler_or_starts_it_without_a_key_frame(arrivals):
    assembler, pictures = Assembler(), []
    assembler.set_granted([0, 1, 2])
    for now, (layer, content) in enumerate(arrivals):
        assembler.add(layer, content, now / 10)
        pictures += assembler.take_pictures(now / 10)
    pictures += assembler.take_pictures(1e9)
    assert all(picture.is_key for picture in pictures[:1])


ANY_JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text()
    | st.sampled_from(["receive", "send", "relay", "tv"]),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=6,
)
ANY_HELLO = st.fixed_dictionaries(
    {"role": st.sampled_from(["send", "receive", "relay"]) | ANY_JSON},
    optional=dict.fromkeys(agent.Hello._fields[1:], ANY_JSON),
)


def test_no_frame_stops_the_controller_or_disturbs_a_stream():
    ring = Simulation("ring", layer_rates="1M,2M")
    ring.join("h2")

    @settings(max_examples=1500)
    @given(
        damaged(SAMPLES)
        | ANY_HELLO.map(
            lambda hello: packets.datagram(
                MAC, "10.0.0.2", agent.AGENT_GROUP, json.dumps(hello).encode(), 5, agent.AGENT_PORT
            )
        )
    )
    def survives(frame):
        ring.tell_controller(PacketIn(*ring.hosts["h1"].at, frame, ring.now))
        ring.run(0.01)
        assert ring.layers_reaching("h2") == 2

    for host in ring.hosts.values():  # what is flooded is not for the model's hosts to parse
        host.silent = True
    survives()
