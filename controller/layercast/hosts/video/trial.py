"""Encoding a clip as a sender would, but without a clock or a network, to score what it gives."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import inf

from layercast.hosts.playback import VideoSink, Viewing
from layercast.hosts.video.inputs import open_media
from layercast.hosts.video.layers import LayeredEncoding
from layercast.hosts.video.media import Picture
from layercast.hosts.video.quality import score
from layercast.model.curve import Curve, fault_in
from layercast.model.errors import InputError, LayercastError
from layercast.model.progress import Progress, unwatched
from layercast.wire.data import HEADER_BYTES, MAX_DATAGRAM_BYTES, VIDEO, Packet
from layercast.wire.video import CLOCK_HZ, UNITS_SHARE

# The first seconds are not scored, since the sender is still measuring the content.
SETTLING_S = 2 * LayeredEncoding.key_interval_s
RATES_BPS = tuple(100e3 * 2**k for k in range(10))
SCORING_STEP = 7  # a prime, so that the scored pictures fall evenly between the key frames
FLAT_GAIN = 0.5  # Once twice the rate adds less than this, the curve ends.


def measured_curve(
    name: str, seconds: float, max_height: int, progress: Progress = unwatched
) -> Curve:
    """Return the scores of one layer at doubling rates, up to where they stop rising."""
    scores: list[float] = []
    for done, rate_bps in enumerate(RATES_BPS):
        progress("encoding and scoring", done, len(RATES_BPS))
        scores += layer_scores(name, [rate_bps], seconds, max_height)
        if len(scores) > 2 and scores[-1] > 50 and scores[-1] - scores[-2] < FLAT_GAIN:
            break
    rising = (round(best, 1) for best in accumulate(scores, max))
    points = tuple(zip(RATES_BPS, rising, strict=False))
    if fault_in(points):
        raise InputError(f"{name}: scores {points[0][1]:g} at every rate, so it has no curve")
    return Curve(points)


def layer_scores(
    name: str, rates_bps: Sequence[float], seconds: float, max_height: int
) -> list[float]:
    """Return the VMAF score of a viewer of each layer."""
    packets, scores = list(_packets(name, rates_bps, SETTLING_S + seconds, max_height)), []
    with tempfile.TemporaryDirectory() as folder:
        for count in range(1, len(rates_bps) + 1):
            sink = VideoSink(Viewing(path := os.path.join(folder, f"{count}.mkv")), is_coded=False)
            for packet in packets:
                if packet.layer < count:
                    sink.add(packet, range(count), at_s := packet.timestamp / CLOCK_HZ)
                    sink.play(at_s)
            sink.close(0.0)
            start_s = sink.summary(0.0).get("video_start_s")
            scores.append(0.0 if start_s is None else _vmaf(path, name, start_s, max_height))
    return scores


def _vmaf(path: str, name: str, start_s: float, max_height: int) -> float:
    if (vmaf := score(path, name, start_s, 0.0, max_height, SCORING_STEP).vmaf) is None:
        raise LayercastError("VMAF needs a PyAV with libvmaf, and pictures of over 32 lines")
    return vmaf


def _packets(
    name: str, rates_bps: Sequence[float], until_s: float, max_height: int
) -> Iterator[Packet]:
    """Yield the packets that leave at these rates, from `SETTLING_S` on."""
    media, units_bps = open_media(name), [UNITS_SHARE * rate_bps for rate_bps in rates_bps]
    encoding, free_at_s = LayeredEncoding(media, max_height, True), [0.0] * len(rates_bps)
    encoding.set_rates(units_bps, are_streams=False)
    for item in media.items:
        for layer, queue in encoding.queues.items():
            while free_at_s[layer] < item.time_s and (
                content := queue.take(MAX_DATAGRAM_BYTES - HEADER_BYTES)
            ):
                free_at_s[layer] += 8 * len(content) / units_bps[layer]
                if item.time_s >= SETTLING_S:
                    yield Packet(VIDEO, layer, 0, 0, round(item.time_s * CLOCK_HZ), content)
            free_at_s[layer] = max(free_at_s[layer], item.time_s)
        if item.time_s >= until_s:
            return
        if isinstance(item, Picture):
            encoding.add_picture(item, is_key_wanted=False)
            encoding.governor.pixels_per_s = inf  # Nothing here has to keep up with a clock.
        else:
            encoding.add_sound(item)
