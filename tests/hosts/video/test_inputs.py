"""Files as people have them are sent as ffmpeg shows them."""

from itertools import islice, takewhile
from pathlib import Path

import av
import numpy as np
import pytest

from harness.video import (
    clip,
    ffmpeg,
    flashing_clip,
    picture_times_s,
    probed,
    record,
    sent,
    sound_leads_s,
)
from layercast import InputError
from layercast.hosts.video.inputs import open_media
from layercast.hosts.video.media import Picture

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")

CARD = "smptehdbars=192x108,drawbox=0:0:60:30:red:fill"
BT709 = "-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709"


def pictures(name, seconds):
    items = takewhile(lambda item: item.time_s < seconds - 0.001, open_media(str(name)).items)
    return [item for item in items if isinstance(item, Picture)]


def as_shown(path):
    """The first picture in RGB, upright and in square pixels."""
    ppm = ffmpeg(
        "-i",
        path,
        "-vf",
        "scale=iw*sar:ih",
        "-frames",
        1,
        "-pix_fmt",
        "rgb24",
        "-c:v",
        "ppm",
        "-f",
        "image2pipe",
        "-",
    )
    _, size, _, values = ppm.split(b"\n", 3)
    width, height = map(int, size.split())
    return np.frombuffer(values, np.uint8).reshape(height, width, 3).astype(int)


def assert_looks_the_same(source, recording, **options):
    record(sent(source, [3e6], 0.1, **options), recording)
    meant, seen = as_shown(source), as_shown(recording)
    assert seen.shape == meant.shape
    assert np.percentile(np.abs(seen - meant).max(axis=2), 70) <= 5


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("709.mp4", BT709),
        ("full.mkv", ("-vf", "scale=out_range=pc", "-color_range", "pc", "-c:v", "ffv1")),
        ("webcam.avi", ("-c:v", "mjpeg", "-q:v", 2)),
        ("screen.mov", ("-c:v", "png")),
        (
            "palette.gif",
            ("-vf", "trim=0:1,split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none"),
        ),
        ("grey.mkv", ("-c:v", "ffv1", "-pix_fmt", "gray")),
        ("deep.mkv", (*BT709, "-c:v", "ffv1", "-pix_fmt", "yuv422p10le")),
        ("wide pixels: 4 to 3.mkv", ("-vf", "setsar=4/3")),
    ],
)
def test_colours_and_the_pixel_aspect_are_kept(tmp_path, name, options):
    source = clip(tmp_path / name, CARD, *options, seconds=0.2)
    assert_looks_the_same(source, tmp_path / "out.mkv")


def test_temporal_layers_keep_the_colours_too(tmp_path):
    source = clip(
        tmp_path / "in.mkv",
        CARD,
        "-vf",
        "scale=out_range=pc",
        "-color_range",
        "pc",
        *BT709[2:],
        seconds=0.2,
    )
    assert_looks_the_same(source, tmp_path / "out.ivf", is_spatial=False)


@pytest.mark.parametrize(("degrees", "hflip"), [(90, 0), (180, 0), (270, 0), (0, 1), (90, 1)])
def test_a_phone_clip_is_sent_upright(tmp_path, degrees, hflip):
    source = clip(tmp_path / "a.mp4", CARD, seconds=0.2)
    with av.open(source) as plain, av.open(tmp_path / "phone.mp4", "w") as turned:
        stream = turned.add_stream_from_template(plain.streams.video[0])
        stream.set_display_rotation(degrees, hflip=hflip)
        for packet in filter(lambda packet: packet.size, plain.demux()):
            packet.stream = stream
            turned.mux(packet)
    assert_looks_the_same(tmp_path / "phone.mp4", tmp_path / "out.mp4")


@pytest.mark.parametrize("sound", [(), ("-f", "lavfi", "-i", "sine=d=10")])
def test_slides_stay_for_as_long_as_in_the_file(tmp_path, sound):
    slides = "color=s=64x64:r=1:d=10,geq='if(lt(T,5),50,if(lt(T,6),120,200))':128:128"
    chosen = "-vf", "select='eq(n,0)+eq(n,5)+eq(n,6)+eq(n,9)'", "-fps_mode", "vfr"
    shown = pictures(clip(tmp_path / "slides.mkv", slides, *sound, *chosen, seconds=10), 20)
    levels = [int(picture.frame.to_ndarray()[0, 0]) for picture in shown]
    changes_s = [p.time_s for p, a, b in zip(shown[1:], levels, levels[1:], strict=False) if a != b]
    assert changes_s == pytest.approx([5, 6, 10, 15, 16], abs=0.04)
    assert max(np.diff([picture.time_s for picture in shown])) < 0.15  # for those who join


@pytest.mark.parametrize(
    ("name", "rate", "sent_rate"),
    [("a.mp4", "24000/1001", 23.976), ("a.ts", 50, 50), ("a.h264", 25, 25), ("a.mkv", 120, 60)],
)
def test_a_file_loops_at_its_own_frame_rate(tmp_path, name, rate, sent_rate):
    source = clip(tmp_path / name, f"testsrc2=64x64:rate={rate}", "-c:v", "libx264")
    intervals_s = np.diff([picture.time_s for picture in pictures(source, 3)])
    assert intervals_s == pytest.approx(1 / sent_rate, abs=0.0011)


def test_a_file_whose_tags_are_not_utf_8_plays(tmp_path):
    path = tmp_path / "tagged.mkv"
    clip(path, "testsrc=160x90:rate=25", "-metadata", "title=cafe!", "-c:v", "ffv1")
    path.write_bytes(path.read_bytes().replace(b"cafe!", b"caf\xe9!"))
    assert len(pictures(path, 1)) == 25


def test_an_avi_file_with_reordered_frames_loses_none(tmp_path):
    source = clip(tmp_path / "a.avi", "color=s=64x64,geq=8*N+20:128:128", "-c:v", "libx264")
    levels = [int(picture.frame.to_ndarray()[0, 0]) for picture in pictures(source, 2)]
    assert levels[:25] == pytest.approx(range(20, 220, 8), abs=3)


def test_the_file_plays_on_after_a_damaged_frame(tmp_path):
    source = clip(tmp_path / "a.mp4", "testsrc2=160x90", seconds=2)
    with av.open(source) as container:
        place = next(islice(container.demux(), 20, None)).pos
    data = bytearray(Path(source).read_bytes())
    data[place : place + 8] = b"\xff" * 8
    Path(source).write_bytes(data)
    stamps = [picture.frame.pts for picture in pictures(source, 2)]
    assert stamps == sorted(stamps) and len(stamps) == 49


@pytest.mark.parametrize("offset_s", [0, 1000])
def test_two_joined_transport_streams_play_one_after_the_other(tmp_path, offset_s):
    parts = [
        flashing_clip(tmp_path / f"{n}.ts", "-output_ts_offset", n * offset_s) for n in range(2)
    ]
    (tmp_path / "both.ts").write_bytes(b"".join(Path(part).read_bytes() for part in parts))
    assert len(pictures(tmp_path / "both.ts", 4)) >= 98
    record(sent(tmp_path / "both.ts", [3e5], 6.5), tmp_path / "out.mkv")
    assert sound_leads_s(tmp_path / "out.mkv") == pytest.approx([0] * 6, abs=0.03)


@pytest.mark.parametrize("suffix", ["mkv", "webm", "mp4"])
def test_sound_stays_in_step_over_loops_a_late_join_and_a_loss(tmp_path, suffix):
    source = flashing_clip(tmp_path / "in.mp4", "-ac", 6, rate="30000/1001", seconds=3.003)
    packets = [
        p
        for p in sent(source, [3e5, 3e5], 9.5, keys_at_s=[2.3, 5.7])
        if p.at_s > 1 and not 5.3 < p.at_s < 5.6
    ]
    record(packets, out := tmp_path / f"out.{suffix}")
    assert sound_leads_s(out) == pytest.approx([0] * 7, abs=0.035)
    assert probed(out, "stream=codec_name,channels", "a") == [{"codec_name": "opus", "channels": 2}]
    # A program that ignores the timestamps must not run ahead either.
    sound_s = len(ffmpeg("-i", out, "-ac", 1, "-f", "u8", "-")) / 48_000
    assert sound_s == pytest.approx(picture_times_s(out)[-1], abs=0.08)


def test_an_ivf_file_holds_the_picture_alone(tmp_path):
    record(sent(flashing_clip(tmp_path / "in.mkv"), [3e5], 1), out := tmp_path / "out.ivf")
    assert picture_times_s(out) == pytest.approx([n / 25 for n in range(25)], abs=0.002)


def test_what_holds_no_video_is_a_clear_error(tmp_path):
    (tmp_path / "empty.mp4").touch()
    cover = "-f", "lavfi", "-i", "color=d=0.04", "-map", 0, "-map", 1, "-c:v", "png"
    clip(tmp_path / "song.mp3", "sine", *cover)
    causes = {"empty.mp4": "Invalid data", "song.mp3": "holds no video", "gone.mp4": "No such file"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: {cause}"):
            open_media(str(tmp_path / name))
