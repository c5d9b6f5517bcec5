"""A receiver behind a model link, which loses packets at random or from a full queue."""

from math import inf
from random import Random

import pytest

from layercast.hosts.bottleneck import Bottleneck
from layercast.hosts.losses import WINDOW_S, RandomLoss
from layercast.hosts.reception import Reception
from layercast.wire import data

PACKET_BITS, QUEUE_S = 12_000, 0.1


def watched(share=0.0, capacity_bps=inf, is_repaired=False, seconds=60):
    """Return the limit and the random loss after each window. The sender follows the limit."""
    random, random_loss, bottleneck = Random(1), RandomLoss(), Bottleneck()
    reception, results = Reception(0, 0.0, random_loss), []
    sent_at = free_at = number = 0
    while len(results) < seconds / WINDOW_S:
        sent_at, number = sent_at + PACKET_BITS / min(3e6, bottleneck.limit_bps), number + 1
        if free_at - sent_at < QUEUE_S and random.random() >= share:
            free_at = max(free_at, sent_at) + PACKET_BITS / capacity_bps
            packet = data.Packet(data.BYTES, 0, 1, number, data.timestamp(sent_at + 5e4), b"")
            reception.add(packet, PACKET_BITS // 8, free_at)
            reception.expire(free_at, free_at)
        if sent_at >= (len(results) + 1) * WINDOW_S:
            window = reception.end_window(WINDOW_S)
            bottleneck.window(sent_at, window._replace(unrepaired=0) if is_repaired else window)
            results.append((bottleneck.limit_bps, random_loss.end_window()))
    return results


@pytest.mark.parametrize("share", [0.01, 0.05, 0.1])
def test_random_loss_is_measured_and_lowers_no_report(share):
    limits_bps, losses = zip(*watched(share, is_repaired=True), strict=True)
    assert set(limits_bps) == {inf}
    assert losses[-1] == pytest.approx(share, rel=0.35)


def test_without_repair_a_lower_rate_is_tried_once_and_given_up():
    limits_bps = [limit_bps for limit_bps, _ in watched(0.1)]
    assert min(limits_bps) > 2e6 and set(limits_bps[30:]) == {inf}


@pytest.mark.parametrize("share", [0, 0.05])
def test_a_full_queue_is_congestion_and_no_random_loss(share):
    limit_bps, loss = watched(share, capacity_bps=2e6, seconds=6)[-1]
    assert limit_bps == pytest.approx(1.9e6, rel=0.03)
    assert loss <= 2 * share
