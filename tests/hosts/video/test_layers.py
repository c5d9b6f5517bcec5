"""What receivers of each layer can decode, with libvpx's own decoder as the reference."""

from collections import Counter, defaultdict
from itertools import pairwise
from random import Random

import av
import numpy as np
import pytest

from harness.video import clip, ffmpeg, picture_times_s, probed, record, sent
from layercast.hosts.video.governor import Governor
from layercast.hosts.video.quality import score
from layercast.wire.video import CLOCK_HZ, parse_pieces, parse_unit

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")

RATES = [4e4, 1.2e5, 2e5, 2e5, 2e5, 3e5]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    noisy = "testsrc2=320x180:rate=30,noise=alls=5:allf=t"
    return clip(tmp_path_factory.mktemp("in") / "in.mkv", noisy, "-c:v", "ffv1", seconds=2)


def reference_pictures(packets):
    """Every frame as libvpx decodes it, unaltered and with nothing lost, by picture."""
    joined = defaultdict(list)
    for piece in (piece for packet in packets for piece in parse_pieces(packet.content)):
        joined[piece.number, piece.track].append(piece)
    decoder, decoded = av.CodecContext.create("libvpx-vp9", "r"), defaultdict(list)
    for _, pieces in sorted(joined.items()):
        unit = parse_unit(pieces[0]._replace(data=b"".join(piece.data for piece in pieces)))
        (frame,) = decoder.decode(av.Packet(unit.data))
        decoded[round(30 * unit.time / CLOCK_HZ)].append(frame.to_ndarray().tobytes())
    return decoded


def depths(path, reference, first=0):
    """How many spatial layers each picture has, by number. Each must be right to the last bit."""
    found = {}
    with av.open(path) as container:
        for frame in container.decode():
            number = first + round(30 * frame.time)
            assert number not in found
            layers = reference[number]
            found[number] = len(layers) - layers[::-1].index(frame.to_ndarray().tobytes())
    return found


@pytest.mark.parametrize(
    ("count", "is_spatial", "steps_and_depths"),
    [
        (3, True, [(1, 1), (1, 2), (1, 3)]),
        (4, True, [(2, 1), (1, 1), (1, 2), (1, 3)]),
        (6, True, [(4, 1), (2, 1), (1, 1), (1, 2), (1, 3), (1, 4)]),
        (3, False, [(4, 1), (2, 1), (1, 1)]),
    ],
)
def test_each_layer_adds_frames_or_a_spatial_layer(
    source, tmp_path, count, is_spatial, steps_and_depths
):
    packets = sent(source, [2 * rate for rate in RATES[:count]], 1.6, is_spatial=is_spatial)
    reference = reference_pictures(packets)
    for layers, (step, depth) in enumerate(steps_and_depths, 1):
        record(packets, tmp_path / "out.mkv", lambda _: range(layers))
        found = {n: d for n, d in depths(tmp_path / "out.mkv", reference).items() if n <= 44}
        assert found == dict.fromkeys(range(0, 45, step), depth)


@pytest.mark.parametrize(("count", "is_spatial"), [(3, True), (6, True), (3, False)])
def test_no_loss_reordering_or_change_of_layers_corrupts_a_picture(
    source, tmp_path, count, is_spatial
):
    rates = [2 * rate for rate in RATES[:count]]
    packets = sent(source, rates, 5, is_spatial=is_spatial, keys_at_s=[0.5, 1.03, 2.7, 3.3, 4.1])
    reference = reference_pictures(packets)
    for random in map(Random, range(6)):
        grants = [range(random.randint(1, count)) for _ in range(20)]
        kept = (p for p in packets if p.at_s < 0.4 or random.random() > 0.02)
        shaken = sorted(p._replace(at_s=p.at_s + random.uniform(0, 0.02)) for p in kept)
        record(shaken, tmp_path / "out.mkv", lambda at_s: grants[int(2 * at_s)])
        assert len(depths(tmp_path / "out.mkv", reference)) > 15


def test_a_loss_in_an_upper_layer_only_lowers_the_quality_until_the_next_key_frame(
    source, tmp_path
):
    packets = sent(source, RATES[:3], 4)
    lost = next(packet for packet in packets if packet.layer == 1 and packet.at_s > 1)
    asked = record(
        [p for p in packets if p is not lost], out := tmp_path / "out.mkv", lambda _: range(3)
    )
    found = depths(out, reference_pictures(packets))
    first_hit = next(parse_pieces(lost.content)).number - 1
    assert found == {n: 1 if first_hit <= n < 90 else 3 for n in range(120)}
    assert not asked
    # Stock ffmpeg shows one picture for each, although their size changes.
    assert len({frame["height"] for frame in probed(out, "frame=height")}) == 2
    lines = ffmpeg("-i", out, "-f", "framecrc", "-").splitlines()
    assert sum(not line.startswith(b"#") for line in lines) == 120


def test_a_join_a_new_layer_and_a_base_layer_loss_each_ask_for_a_key_frame(source, tmp_path):
    packets = sent(source, RATES[1:3], 3, keys_at_s=[0.6, 1.3, 2.5])
    lost = next(packet for packet in packets if packet.layer == 0 and packet.at_s > 2.2)
    arriving = [p for p in packets if p.at_s > 0.45 and p is not lost]
    asked = record(arriving, tmp_path / "out.mkv", lambda at_s: range(1 + (at_s > 1.15)))
    assert asked == pytest.approx([0.5, 1.2, 2.35], abs=0.1)


def test_each_layer_fills_its_rate_and_follows_a_new_one_without_a_key_frame(source):
    def rates(at_s):
        return [3e5, 4e5, 8e5] if at_s < 3.1 else [4.5e5, 2.5e5, 5e5]

    packets, used = sent(source, rates, 7), Counter()
    for at_s, layer, content in packets:
        if 1 <= at_s < 3 or 4 <= at_s < 6:
            used[at_s > 3, layer] += 8 * len(content) / rates(at_s)[layer] / 2
    assert len(used) == 6 and min(used.values()) > 0.9
    assert packets[-1].at_s < 7.3  # nothing has piled up
    keys = {p.number - 1 for packet in packets for p in parse_pieces(packet.content) if p.is_key}
    assert keys == {0, 90, 180}


def test_a_layer_that_cannot_hold_its_pictures_shrinks_so_that_none_are_skipped(tmp_path):
    snow = clip(tmp_path / "in.mkv", "color=gray:320x180:r=30,noise=alls=99:allf=t", "-c:v", "ffv1")
    record(sent(snow, [1e5, 2e6], 7), out := tmp_path / "out.mkv")
    assert sum(time_s >= 5 for time_s in picture_times_s(out)) == 60
    assert probed(out, "frame=height")[-1] == {"height": 180}


def test_a_receiver_that_is_moved_between_streams_goes_on_at_the_next_key_frame(source, tmp_path):
    packets = sent(source, [5.8e4, 3e5], 2, are_streams=True, keys_at_s=[1.1])
    out = tmp_path / "out.mkv"
    assert record(packets, out, lambda at_s: [int(at_s > 0.95)])
    heights = [frame["height"] for frame in probed(out, "frame=height")]
    assert heights == sorted(heights) and heights[0] < heights[-1] == 180
    assert max(np.diff(picture_times_s(out))) < 0.5


def test_the_scores_rise_with_each_layer_agree_with_ffmpeg_and_count_a_freeze(source, tmp_path):
    packets, out, scores = sent(source, RATES[:3], 2), str(tmp_path / "out.mkv"), []
    for layers in (1, 2, 3):
        record(packets, out, lambda _: range(layers))
        scores.append(score(out, source, 0, 2, 720))
    assert all(a.vmaf + 3 < b.vmaf and a.psnr_db < b.psnr_db for a, b in pairwise(scores))
    by_number = "[0]settb=1,setpts=N[a];[1]settb=1,setpts=N[b];[a][b]psnr=stats_file=-"
    log = ffmpeg("-i", out, "-i", source, "-lavfi", by_number, "-f", "null", "-").decode()
    errors = [float(line.split("mse_y:")[1].split()[0]) for line in log.splitlines()]
    assert scores[-1].psnr_db == pytest.approx(10 * np.log10(255**2 / np.mean(errors)), abs=0.02)
    assert scores[-1].frozen_s == 0

    packets = sent(source, RATES[1:4], 5, keys_at_s=[2, 4])
    record([p for p in packets if p.at_s > 1.5 and not 3 < p.at_s < 3.2], out)
    interrupted = score(out, source, 2, 3, 720)
    lost = next(packet for packet in packets if packet.layer == 0 and packet.at_s > 3)
    stopped_s = (next(parse_pieces(lost.content)).number - 1) / 30
    assert interrupted.frozen_s == pytest.approx(4 - stopped_s, abs=0.05)
    assert scores[-1].vmaf / 2 < interrupted.vmaf < scores[-1].vmaf


def test_the_governor_rides_out_a_busy_moment_and_finds_what_a_slow_processor_can_do():
    governor, sizes = Governor(30 * 2e6), [2e6, 1e6, 5e5, 2.5e5]

    def encode(seconds, pixels_per_s):
        for _ in range(30 * seconds):
            pixels = next((n for n in sizes if 30 * n <= governor.pixels_per_s), sizes[-1])
            governor.note(pixels, pixels / pixels_per_s, 1 / 30)
        return pixels

    assert [encode(5, 100e6), encode(1, 40e6), encode(5, 100e6)] == [2e6] * 3
    assert encode(10, 22e6) == 5e5
    assert encode(30, 100e6) == 2e6
