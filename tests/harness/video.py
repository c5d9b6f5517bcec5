"""Video without a clock or a network, and stock ffmpeg as the judge of it."""

import json
import re
import subprocess
from collections import defaultdict
from random import Random
from typing import NamedTuple

import numpy as np

from layercast.hosts.playback import VideoSink, Viewing
from layercast.hosts.video.inputs import open_media
from layercast.hosts.video.layers import LayeredEncoding
from layercast.hosts.video.media import Sound
from layercast.wire.data import VIDEO, Packet

CONTENT_BYTES = 1428

# A flash and a beep that begin together at each full second.
FLASHES = "color=black:160x90:rate={rate},drawbox=c=white:t=fill:enable='lt(mod(t+0.001,1),0.2)'"
BEEPS = "aevalsrc='0.5*sin(2000*PI*t)*lt(mod(t,1),0.2)':s=44100"
_WORDS = (
    "layer rate receiver switch tree capacity multicast session source partition link flow "
    "utility delay cost group entry packet controller video the of each is and for 2.5 Mb/s"
)


class Sent(NamedTuple):
    """One packet's content, and when it has left the sender."""

    at_s: float
    layer: int
    content: bytes


def ffmpeg(*arguments):
    """Returns what it writes, and fails at any complaint."""
    done = subprocess.run(
        ["ffmpeg", "-v", "error", "-y", *map(str, arguments)], capture_output=True
    )
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return done.stdout


def clip(path, source, *options, seconds=1):
    ffmpeg("-f", "lavfi", "-i", source, *options, "-t", seconds, path)
    return str(path)


def flashing_clip(path, *options, rate=25, seconds=2):
    sound = "-f", "lavfi", "-i", BEEPS
    return clip(path, FLASHES.format(rate=rate), *sound, *options, seconds=seconds)


def slides_clip(path, count=3, each_s=4):
    """Slides with a title and nine lines of text."""
    random, filters = Random(1), []
    for k in range(count):
        shown = f"enable='between(t,{k * each_s},{(k + 1) * each_s - 0.01})'"
        filters.append(
            f"drawbox=0:0:1280:110:0x{random.randrange(2**24) & 0x7F7F7F:06x}:fill:{shown}"
        )
        lines = [(30, 52, "white", 4), *((150 + 58 * n, 28, "black", 12) for n in range(9))]
        for y, size, colour, words in lines:
            text = " ".join(random.sample(_WORDS.split(), words))
            filters.append(
                f"drawtext=text='{text}':x=70:y={y}:fontsize={size}:fontcolor={colour}:{shown}"
            )
    blank = f"color=white:1280x720:30:{count * each_s}"
    ffmpeg(
        "-f", "lavfi", "-i", blank, "-vf", ",".join(filters), "-crf", 4, "-pix_fmt", "yuv420p", path
    )
    return str(path)


def probed(path, entries, streams="v"):
    """Returns ffprobe's list of frames or streams."""
    command = "ffprobe", "-v", "quiet", "-select_streams", streams, "-show_entries", entries
    listed = json.loads(subprocess.check_output([*command, "-of", "json", path]))
    return listed[entries.split("=")[0] + "s"]


def picture_times_s(path):
    return [float(frame["pts_time"]) for frame in probed(path, "frame=pts_time")]


def sound_leads_s(path):
    """For each flash in a recording of `flashing_clip`, how long before it its beep begins."""
    filters = "-vf", "blackdetect=d=0.1", "-af", "silencedetect=n=-20dB:d=0.1"
    command = "ffmpeg", "-nostats", "-i", path, *filters, "-f", "null", "-"
    log = subprocess.run(command, capture_output=True, text=True).stderr
    flashes, beeps = (
        np.array(re.findall(rf"{name}_end: ?([\d.]+)", log), float)[:-1]  # the last may be the end
        for name in ("black", "silence")
    )
    return [
        flash - beeps[np.abs(beeps - flash).argmin()]
        for flash in flashes
        if flash < beeps[-1] + 0.5
    ]


def sent(name, rates_bps, seconds, *, is_spatial=True, are_streams=False, kind=None, keys_at_s=()):
    """Encode an input, and drain each queue at its rate. `rates_bps` may be a function of time."""
    media = open_media(str(name))
    encoding = kind(media, 720) if kind else LayeredEncoding(media, 720, is_spatial)
    packets, free_at_s, rates, keys_at_s = [], defaultdict(float), None, list(keys_at_s)

    def drain(until_s):
        for layer, queue in encoding.queues.items():
            while free_at_s[layer] < until_s and (
                content := queue.take(min(CONTENT_BYTES, int(rates[layer] / 80)))
            ):
                free_at_s[layer] += 8 * len(content) / rates[layer]
                packets.append(Sent(free_at_s[layer], layer, content))
        for layer in range(len(rates or ())):
            free_at_s[layer] = max(free_at_s[layer], until_s)

    for item in media.items:
        if item.time_s >= seconds:
            break
        drain(item.time_s)
        if rates != (rates := rates_bps(item.time_s) if callable(rates_bps) else rates_bps):
            encoding.set_rates(rates, are_streams)
        if isinstance(item, Sound):
            encoding.add_sound(item)
        else:
            is_key_wanted = bool(keys_at_s) and item.time_s >= keys_at_s[0] and keys_at_s.pop(0)
            encoding.add_picture(item, bool(is_key_wanted))
    drain(seconds + 5)
    return sorted(packets, key=lambda packet: packet.at_s)


def record(packets, path, granted=lambda at_s: range(6)):
    """Receive what is granted as `layercast receive` does. Returns when it asked for key frames."""
    sink, asked_at_s = VideoSink(Viewing(str(path)), is_coded=False), []
    for at_s, layer, content in packets:
        if layer in granted(at_s):
            sink.add(Packet(VIDEO, layer, 0, 0, 0, content), granted(at_s), at_s)
            asked_at_s += [at_s] * sink.play(at_s)
    sink.close(0)
    return asked_at_s
