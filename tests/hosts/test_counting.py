from math import inf
from random import Random

import pytest

from layercast.hosts.bottleneck import CONGESTED_WINDOWS, Bottleneck
from layercast.hosts.coded import LayerDecoder, LayerEncoder
from layercast.hosts.generations import MAX_OPEN_GENERATIONS
from layercast.hosts.losses import Window
from layercast.hosts.relay import Mixer
from layercast.hosts.tally import Tally
from layercast.wire.agent import LayerOffer, SubstreamOffer
from layercast.wire.data import parse_data


def test_reordering_is_no_loss_but_a_gap_and_a_repeat_are_counted():
    tally = Tally()
    for number in (10, 12, 11, 9, 13, 13, 17):
        tally.count(1, number, 100, now=0.0)
    assert (tally.packets, tally.duplicates, tally.lost(0.1), tally.lost(1.0)) == (6, 1, 0, 3)


def test_a_layer_granted_again_or_a_new_sender_is_no_loss():
    tally = Tally()
    tally.count(1, 5, 100, 0.0)
    tally.restart()
    tally.count(1, 900, 100, 1.0)
    tally.count(2, 0, 100, 2.0)
    assert (tally.lost(9.0), tally.duplicates) == (0, 0)


def test_only_sustained_loss_lowers_the_report_and_only_a_clearly_faster_train_raises_it():
    bottleneck = Bottleneck()
    for interruption in (bottleneck.rates_changed, lambda: bottleneck.window(1, Window(4e6)), list):
        for _ in range(CONGESTED_WINDOWS - 1):
            bottleneck.window(1, Window(4e6, 70, 30, 30))
        interruption()
    assert bottleneck.limit_bps == inf
    bottleneck.window(2.5, Window(4e6, 100, queue_growth_s=0.2))
    assert bottleneck.limit_bps == 3.8e6
    bottleneck.window(3.0, Window(3e6))
    assert not bottleneck.wants_train(4.0) and bottleneck.wants_train(8.0)
    probe_beside_the_stream(bottleneck, 4.2e6)
    assert bottleneck.limit_bps == 3.8e6
    probe_beside_the_stream(bottleneck, 8e6)
    assert bottleneck.limit_bps == pytest.approx(7.6e6, rel=0.01)


def probe_beside_the_stream(bottleneck, rate_bps, bucket=10):
    """Send trains through a token bucket while more are wanted. Return the longest queue."""
    while True:
        packets = bottleneck.train_packets
        waits_s = [max(0, n - bucket) * 12_000 / rate_bps + n * 1e-6 for n in range(packets)]
        bottleneck.train(10.0, waits_s, first=False)
        if bottleneck.train_packets <= packets:
            return waits_s[-1]


@pytest.mark.parametrize("bucket", [0, 10, 30])
@pytest.mark.parametrize("rate_bps", [2e6, 5e6, 20e6, 50e6])
def test_trains_beside_a_stream_find_the_rate_without_filling_a_queue(rate_bps, bucket):
    bottleneck = Bottleneck()
    bottleneck.train(0.0, [n * 12_000 / 1e6 for n in range(60)], first=True)
    one_step_s = (2 + bucket / 4) * 12_000 / rate_bps
    assert probe_beside_the_stream(bottleneck, rate_bps, bucket) < 0.026 + one_step_s
    assert bottleneck.limit_bps == pytest.approx(0.95 * rate_bps, rel=0.1)


def test_a_train_that_has_lost_a_packet_counts_only_where_loss_is_random():
    for loss, is_raised in ((0.0, False), (0.05, True)):
        bottleneck = Bottleneck()
        bottleneck.train(0.0, [n * 12_000 / 1e6 for n in range(60)], first=True)
        bottleneck.train_packets = 20
        bottleneck.train(10.0, [n * 12_000 / 4e6 for n in range(20) if n != 3], False, loss)
        assert (bottleneck.limit_bps > 3e6) == is_raised


def generations(count, offer, redundancy=0.0):
    random, encoder = Random(1), LayerEncoder(0, 1)
    encoder.configure(offer, redundancy)
    sent = [
        [random.randbytes(encoder.packet_bytes) for _ in range(encoder.size)] for _ in range(count)
    ]
    coded = [
        (port, parse_data(datagram))
        for packets in sent
        for port, datagram in encoder.encode(packets)
    ]
    return [packet for packets in sent for packet in packets], coded


def test_redundancy_repairs_loss_under_reordering():
    sent, coded = generations(30, LayerOffer("g", 1e6, (SubstreamOffer(1, 1),)), redundancy=0.25)
    random, decoder = Random(2), LayerDecoder()
    arriving = sorted(
        (n + random.uniform(0, 15), packet) for n, (_, packet) in enumerate(coded) if n % 7
    )
    assert sorted(
        payload for _, packet in arriving for payload in decoder.add(packet, 0.0)
    ) == sorted(sent)


def test_damaged_bytes_are_not_passed_on_and_memory_stays_bounded():
    sent, coded = generations(
        2 * MAX_OPEN_GENERATIONS + 1, LayerOffer("g", 1e6, (SubstreamOffer(1, 1),))
    )
    decoder, (_, first) = LayerDecoder(), coded[0]
    coded[0] = 1, first._replace(row=first.row[:-9] + b"damaged!!")
    passed = [
        p
        for n, (_, packet) in enumerate(coded)
        if n < 16 or n % 16
        for p in decoder.add(packet, 0.0)
    ]
    assert (decoder.corrupt, len(passed)) == (1, 15 + 15 * MAX_OPEN_GENERATIONS)
    passed += decoder.expire(1.0)
    assert passed == [packet for n, packet in enumerate(sent) if n % 16]


def test_the_butterflys_relay_lets_each_side_decode_from_its_own_half():
    sent, coded = generations(
        20, LayerOffer("g", 1e6, (SubstreamOffer(1, 8), SubstreamOffer(2, 8)), generation=16)
    )
    mixer = Mixer(SubstreamOffer(3, 8, ((1, 8), (2, 8))), Random(3))
    mixed = [
        parse_data(datagram) for port, packet in coded for datagram in mixer.add(port, packet, 0.0)
    ]
    for side in (1, 2):
        decoder, own = LayerDecoder(), [packet for port, packet in coded if port == side]
        assert [payload for packet in own + mixed for payload in decoder.add(packet, 0.0)] == sent
