"""How a sender follows its content, its viewers and its processor."""

import json
from itertools import pairwise

import av
import numpy as np
import pytest

from harness.video import clip, picture_times_s, probed, record, sent, slides_clip
from layercast.cli import main
from layercast.hosts.video.expectation import Content
from layercast.hosts.video.gauge import Gauge
from layercast.hosts.video.resolutions import Circumstances, expected_curve, spatial_structure
from layercast.wire.video import Size

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")

CARTOON = Content(Size(1280, 720), 1e6)
NOISY = "testsrc2=320x180:rate=30,noise=alls=5:allf=t"


def heights(**circumstances):
    (structure,) = spatial_structure(Circumstances(CARTOON, **circumstances))
    return dict(zip(structure.carriers, (size.height for size in structure.sizes), strict=True))


def test_a_fast_layer_is_not_kept_small_by_one_above_it():
    assert heights(rates_bps=(57e4, 8e6, 2e7), max_pixels=1.4e6)[1] == 720


def test_a_slow_processor_gives_up_what_the_fewest_viewers_see():
    given = {"rates_bps": (15e5, 15e5, 3e6), "max_pixels": 1.2e6}
    assert heights(**given, viewers=(20, 1, 1))[0] == 720
    for_the_fast = heights(**given, viewers=(1, 1, 20))
    assert for_the_fast[0] < 720 == for_the_fast[max(for_the_fast)]


def test_the_curve_follows_the_content_and_the_processor():
    usual, easy, slow = (
        expected_curve(content, pixels)
        for content, pixels in ((CARTOON, 3e6), (Content(CARTOON.size, 2e5), 3e6), (CARTOON, 1e5))
    )
    assert easy.useful_bps < usual.useful_bps / 4
    assert slow.points[-1][1] < usual.points[-1][1] - 20


def test_scenes_do_not_move_the_complexity_but_a_lasting_change_does():
    frame = av.VideoFrame(64, 36, "yuv420p")
    gauge = Gauge(Content(Size(64, 36), 1e6), frame)

    def play(*scenes):
        for seconds, rate_bps in scenes:
            for _ in range(30 * seconds):
                gauge.note(frame, 156, rate_bps / 30, 1 / 30)
            yield round(gauge.content.complexity_bps, -4)

    assert list(play((60, 1e6))) == [1e6]
    assert set(play(*[(6, 1e6), (12, 3e5), (6, 1.2e6), (21, 5e5)] * 4)) == {1e6}
    assert list(play((9, 3e6), (30, 5e5), (21, 5e5))) == [3e6, 3e6, 5e5]


def test_the_picture_is_back_within_three_seconds_of_a_rate_that_starved_it(tmp_path):
    source = clip(tmp_path / "in.mkv", NOISY, "-c:v", "ffv1", seconds=2)
    packets = sent(source, lambda at_s: [2e3 if 1 < at_s < 6 else 1e6], 10)
    record(packets, out := tmp_path / "out.mkv")
    last = [f["height"] for f in probed(out, "frame=height,pts_time") if float(f["pts_time"]) >= 7]
    assert last == [180] * 90


def test_an_upper_layer_that_overruns_stops_no_other(tmp_path):
    snow = clip(tmp_path / "in.mkv", "color=gray:320x180:r=30,noise=alls=99:allf=t", "-c:v", "ffv1")
    record(sent(snow, [2e6, 1e5], 4), out := tmp_path / "out.mkv", lambda _: range(1))
    assert len(picture_times_s(out)) == 120


def test_a_new_slide_is_sharpened_in_steps_and_holds_up_no_layer_for_long(tmp_path):
    record(sent(slides_clip(tmp_path / "in.mp4"), [5.7e5], 12), out := tmp_path / "out.mkv")
    assert max(np.diff(picture_times_s(out))) < 0.35


def test_the_curve_command_measures_a_table_that_a_plan_takes(tmp_path, capsys):
    source = clip(tmp_path / "in.mkv", "testsrc2=160x90:rate=10", "-c:v", "ffv1")
    assert main(["curve", source, "--seconds", "2", "--json"]) == 0
    curve = json.loads(capsys.readouterr().out)["curve"]
    assert all(a <= b for a, b in pairwise(curve.values())) and 90 < max(curve.values()) <= 100
    listed = ",".join(f"{rate}:{score}" for rate, score in curve.items())
    assert main(["plan", "--topo", "ring", "--curve", listed, "--json"]) == 0
    (session,) = json.loads(capsys.readouterr().out)["sessions"]
    assert session["utility"] == "quality" and session["quality"] >= max(curve.values()) - 0.51
