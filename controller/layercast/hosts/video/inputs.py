"""Reading a file, a camera, a URL or standard input, so that it plays as it does in ffmpeg."""

import heapq
import os
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from fractions import Fraction
from itertools import chain
from math import ceil, inf
from typing import Any

from layercast.hosts.video import pattern
from layercast.hosts.video.media import Media, Orientation, Picture, Sound
from layercast.hosts.video.timeline import Timeline, at_steady_pace
from layercast.model.errors import InputError, import_extra
from layercast.wire.video import Colour, Size

av = import_extra("av", "video")

GENERATED = "generated"
URL_TIMEOUT_S = 10.0
USUAL_FRAME_RATE = Fraction(30)
_FRAME_RATES = 4, 61  # the range of rates that pictures are sent at
_MAX_LEADING_SOUNDS = 500
_MAX_READ_ERRORS = 100  # in a row
_FULL_RANGE, _LIMITED_RANGE, _BT709, _RGB = 2, 1, 1, 0
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_ANY_TAGS = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def is_live(name: str) -> bool:
    """Return whether the input can be read only once, and may keep its reader waiting."""
    is_special = os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))
    return name == "-" or is_special or ("://" in name and not os.path.exists(name))


def open_media(name: str) -> Media:
    """Open an input, and make sure that it has a picture. A file plays in a loop."""
    if name == GENERATED:
        return pattern.generated()
    container = _open(name)
    if (video := _video_stream(container)) is None:
        raise InputError(f"{name}: holds no video")
    audio = _audio_stream(container)
    channels = min(audio.codec_context.channels, 2) if audio else 0
    frame_rate = _frame_rate(video)
    timeline = Timeline(frame_rate, bool(container.format.flags & av.format.Flags.ts_discont.value))
    if live := is_live(name):
        items = _decoded(container, list(filter(None, (video, audio))), timeline)
    else:
        container.close()
        items = _looped(name, timeline)
    opening: deque[Picture | Sound] = deque(maxlen=_MAX_LEADING_SOUNDS)
    for item in items:
        opening.append(item)
        if isinstance(item, Picture):
            paced = at_steady_pace(chain(opening, items), frame_rate, is_in_order=not live)
            return Media(paced, frame_rate, channels, live)
    raise InputError(f"{name}: holds no picture that can be decoded")


def _open(name: str) -> Any:
    url, options, timeout_s = name, {}, None
    if not is_live(name):
        url = f"file:{name}"  # or a colon in the name would be taken to end a protocol's
    else:
        options = {"analyzeduration": "1000000"}  # all that is analysed is sent that much later
        if name == "-":
            url = "pipe:0"
        elif "://" in name:
            timeout_s = URL_TIMEOUT_S
    try:
        return av.open(url, options=options, timeout=timeout_s, **_ANY_TAGS)
    except av.ExitError:
        raise InputError(f"{name}: nothing has come for {URL_TIMEOUT_S:.0f} s") from None
    except av.FFmpegError as error:
        raise InputError(f"{name}: {error.strerror}") from None


def _video_stream(container: Any) -> Any:
    """Return the largest moving picture, which a cover or a thumbnail is not."""
    cover = av.stream.Disposition.attached_pic
    streams = (s for s in container.streams.video if s.codec_context and cover not in s.disposition)
    return max(streams, key=lambda s: s.codec_context.width * s.codec_context.height, default=None)


def _audio_stream(container: Any) -> Any:
    default = av.stream.Disposition.default
    streams = (s for s in container.streams.audio if s.codec_context and s.codec_context.channels)
    return max(streams, key=lambda stream: default in stream.disposition, default=None)


def _frame_rate(stream: Any) -> Fraction:
    """Return the stream's rate, divided down if it is too high, or else a usual one."""
    lowest, highest = _FRAME_RATES
    for rate in map(_fraction, (stream.guessed_rate, stream.average_rate)):
        if lowest <= rate <= 4 * highest:
            return (rate / ceil(rate / highest)).limit_denominator(1001)
    return USUAL_FRAME_RATE


def _fraction(ratio: Any) -> Fraction:
    """Return one of PyAV's ratios, whose type depends on its version. An unknown ratio is 0."""
    is_known = ratio and ratio.denominator
    return Fraction(ratio.numerator, ratio.denominator) if is_known else Fraction(0)


def _looped(path: str, timeline: Timeline) -> Iterator[Picture | Sound]:
    """Yield a file's items in the order of their times, again and again.

    Picture and sound are read separately, so it does not matter how the file interleaves them.
    """
    has_picture = True
    while has_picture:
        has_picture = False
        with ExitStack() as stack:
            tracks = []
            for choose in (_video_stream, _audio_stream):
                container = stack.enter_context(_open(path))
                if stream := choose(container):
                    tracks.append(_decoded(container, [stream], timeline))
            for item in heapq.merge(*tracks, key=lambda item: item.time_s):
                has_picture |= isinstance(item, Picture)
                yield item
        timeline.start_again()


def _decoded(container: Any, streams: list[Any], timeline: Timeline) -> Iterator[Picture | Sound]:
    stamps = _BestEffortStamps(container.format.name == "avi")
    start_s = container.start_time / av.time_base if container.start_time is not None else None
    for stream in streams:
        stream.codec_context.thread_type = "AUTO"
        stream.codec_context.thread_count = min(4, os.cpu_count() or 1)
    for stream, frame in _frames(container, streams):
        if stream.type == "audio":
            duration_s = frame.samples / frame.sample_rate
            yield Sound(timeline.place("sound", frame.time, duration_s, start_s), frame)
        else:
            stamp, unit_s = stamps.of(frame), float(stream.time_base)
            stamp_s = None if stamp is None else stamp * unit_s
            time_s = timeline.place("picture", stamp_s, (frame.duration or 0) * unit_s, start_s)
            yield _picture(time_s, frame, _fraction(stream.sample_aspect_ratio) or Fraction(1))


def _frames(container: Any, streams: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each frame with its stream, and carry on past whatever is damaged."""
    errors = 0
    while errors < _MAX_READ_ERRORS:
        try:
            for packet in container.demux(streams):
                errors = 0
                with suppress(av.FFmpegError):
                    yield from ((packet.stream, frame) for frame in packet.decode())
            return
        except av.ExitError:
            raise InputError(
                f"{container.name}: nothing has come for {URL_TIMEOUT_S:.0f} s"
            ) from None
        except (av.FFmpegError, IndexError):  # PyAV raises the latter for a stream that starts late
            errors += 1


class _BestEffortStamps:
    """Chooses between presentation and decoding stamps, by which have run backwards less often.

    An AVI file has only the latter, and the former are guesses.
    """

    def __init__(self, is_avi: bool) -> None:
        self._last = {"pts": -inf, "dts": -inf}
        self._faults = {"pts": int(is_avi), "dts": 0}

    def of(self, frame: Any) -> int | None:
        stamps = {kind: s for kind in self._last if (s := getattr(frame, kind)) is not None}
        for kind, stamp in stamps.items():
            self._faults[kind] += stamp <= self._last[kind]
            self._last[kind] = stamp
        fewest = min(self._faults.values())
        return next((stamp for kind, stamp in stamps.items() if self._faults[kind] == fewest), None)


def _picture(time_s: float, frame: Any, pixel_aspect: Fraction) -> Picture:
    size, orientation = Size(round(frame.width * pixel_aspect), frame.height), _orientation(frame)
    if orientation.transposes:
        size = Size(size.height, size.width)
    return Picture(time_s, frame, size, _colour(frame), orientation)


def _orientation(frame: Any) -> Orientation:
    """Read the display matrix, by which a stored point (p, q) is shown at (ap + cq, bp + dq)."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return Orientation()
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    if abs(b) > abs(a):
        return Orientation(True, c < 0, b < 0)
    return Orientation(False, a < 0, d < 0)


def _colour(frame: Any) -> Colour:
    matrix, value_range, name = frame.colorspace, frame.color_range, frame.format.name
    if frame.format.is_rgb or frame.format.has_palette:
        matrix, value_range = _BT709, _LIMITED_RANGE
    elif name.startswith("yuvj") or (name.startswith("gray") and not value_range):
        value_range = _FULL_RANGE
    if matrix == _RGB:
        matrix = Colour().matrix
    return Colour(matrix, value_range, frame.color_primaries, frame.color_trc)
