"""Encoding a video as VP9 temporal layers, or as several resolutions, at the announced rates."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from fractions import Fraction
from itertools import accumulate, count, takewhile
from typing import Any

import numpy as np

from layercast.hosts.content import Source
from layercast.model.errors import InputError, LayercastError, import_extra
from layercast.wire.agent import Announcement
from layercast.wire.data import VIDEO
from layercast.wire.video import FRAMES_PER_S, KEY_INTERVAL, PATTERNS, layer_of, split_frame

av = import_extra("av", "video")

GENERATED = "generated"
ENCODER_SHARE = 0.75  # of a layer's rate; the rest is for headers, and for key frames to catch up
MAX_STREAMS = 6
MAX_BACKLOG_S = 1.0
_GENERATED_SIZE = (480, 270)
_MOST_BITS_PER_PIXEL = 0.4  # more adds work, but nothing to see


class VideoSource(Source):
    """Encodes a video in real time on a thread of its own. A file plays in a loop."""

    def __init__(self, path: str, max_height: int) -> None:
        self._pictures = _generated() if path == GENERATED else _looped(path)
        self._picture = next(self._pictures)
        self._max_height = max_height
        self._announcement: Announcement | None = None
        self._queues: dict[int, deque[tuple[float, bytes]]] = defaultdict(deque)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._encode_guarded)

    def configure(self, announcement: Announcement) -> None:
        most = MAX_STREAMS if announcement.replicated else max(PATTERNS)
        if announcement.max_layers > most:
            what = "resolutions" if announcement.replicated else "temporal layers"
            raise InputError(
                f"session '{announcement.session}' has {announcement.max_layers} layers, "
                f"but the video encoder makes at most {most} {what}; set 'layers: {most}'"
            )
        first, self._announcement = self._announcement is None, announcement
        if first:
            self._thread.start()

    def close(self) -> None:
        self.finished = True
        if self._thread.is_alive():
            self._thread.join()

    def next(self, layer: int, max_bytes: int, age_s: float) -> tuple[int, bytes] | None:
        if self._failure:
            raise LayercastError(f"the video cannot be encoded: {self._failure}")
        queue, oldest = self._queues[layer], time.monotonic() - MAX_BACKLOG_S
        while queue:
            made_at, content = queue.popleft()
            if made_at > oldest:
                return VIDEO, content
        return None

    def _encode_guarded(self) -> None:
        try:
            self._encode()
        except Exception as error:
            self._failure = error

    def _encode(self) -> None:
        encoders: dict[int, _Encoder] = {}
        due = time.monotonic()
        for frame in takewhile(lambda _: not self.finished, count()):
            assert self._announcement is not None
            rates = [offer.rate_bps for offer in self._announcement.layers]
            if frame % KEY_INTERVAL == 0:  # new rates take effect at a key frame
                wanted = self._wanted(rates, self._announcement.replicated)
                encoders = {
                    k: encoders[k]
                    if k in encoders and encoders[k].constraints == constraints
                    else _Encoder(*constraints)
                    for k, constraints in wanted.items()
                }
            for first_layer, encoder in encoders.items():
                layer, pieces = encoder.encode(self._picture, frame)
                if first_layer + layer < len(rates) and rates[first_layer + layer]:
                    self._queues[first_layer + layer].extend((time.monotonic(), p) for p in pieces)
            self._picture = next(self._pictures)
            if encoders or frame % KEY_INTERVAL == KEY_INTERVAL - 1:  # else hurry to a key frame
                due = max(due + 1 / FRAMES_PER_S, time.monotonic() - 0.2)
                time.sleep(max(0.0, due - time.monotonic()))

    def _wanted(self, rates: list[float], replicated: bool) -> dict[int, tuple]:
        def size(scale: float) -> tuple[int, int]:
            scale *= min(1.0, self._max_height / self._picture.height)
            return max(16, int(self._picture.width * scale) & ~1), max(
                16, int(self._picture.height * scale) & ~1
            )

        if replicated:
            return {
                k: (*size((k + 1) / len(rates)), (rate,)) for k, rate in enumerate(rates) if rate
            }
        # An idle upper layer keeps its frames, so that the others keep their frame rate.
        return (
            {0: (*size(1), tuple(rate or rates[0] for rate in rates))} if rates and rates[0] else {}
        )


class _Encoder:
    """One VP9 encoder, set up for one picture size and one set of layer rates."""

    def __init__(self, width: int, height: int, rates_bps: tuple[float, ...]) -> None:
        self.constraints = width, height, rates_bps
        self._levels = len(rates_bps)
        most_bps = _MOST_BITS_PER_PIXEL * width * height * FRAMES_PER_S / self._levels
        kbps = list(
            accumulate(max(5, int(min(r * ENCODER_SHARE, most_bps) / 1e3)) for r in rates_bps)
        )
        options = {
            "deadline": "realtime",
            "cpu-used": "8",
            "lag-in-frames": "0",
            "error-resilient": "1",
            "max-intra-rate": "400",
            "minrate": f"{kbps[-1]}k",
            "maxrate": f"{kbps[-1]}k",
            "bufsize": f"{kbps[-1] // 2 + 1}k",
        }
        if self._levels > 1:
            targets = ",".join(map(str, kbps))
            options["ts-parameters"] = (
                f"ts_number_layers={self._levels}:ts_target_bitrate={targets}"
                f":ts_layering_mode={self._levels}"
            )
        self._codec = codec = av.CodecContext.create("libvpx-vp9", "w")
        codec.width, codec.height, codec.pix_fmt = width, height, "yuv420p"
        codec.time_base, codec.framerate = Fraction(1, FRAMES_PER_S), Fraction(FRAMES_PER_S)
        codec.bit_rate, codec.gop_size, codec.thread_count = kbps[-1] * 1000, 10**6, 1
        codec.options = options

    def encode(self, picture: Any, frame: int) -> tuple[int, list[bytes]]:
        width, height, _ = self.constraints
        scaled = picture.reformat(width, height, "yuv420p")
        scaled.pts, scaled.time_base = frame, self._codec.time_base
        kinds = av.video.frame.PictureType
        scaled.pict_type = kinds.NONE if frame % KEY_INTERVAL else kinds.I
        coded = b"".join(map(bytes, self._codec.encode(scaled)))
        return layer_of(frame, self._levels), split_frame(frame, self._levels, width, height, coded)


def _looped(path: str) -> Iterator[Any]:
    """Yield the file's pictures forever, repeated or skipped to make FRAMES_PER_S."""
    while True:
        shown, first_s = 0, None
        try:
            with av.open(path) as container:
                pictures = container.decode(video=0) if container.streams.video else ()
                for index, picture in enumerate(pictures):
                    at_s = index / FRAMES_PER_S if picture.time is None else picture.time
                    first_s = at_s if first_s is None else first_s
                    while shown <= (at_s - first_s) * FRAMES_PER_S + 0.5:
                        shown += 1
                        yield picture
        except av.FFmpegError as error:
            if not shown:
                raise InputError(f"{path}: {error.strerror}") from None
        if not shown:
            raise InputError(f"{path}: holds no video")


def _generated() -> Iterator[Any]:
    """Yield a test picture: a clock hand and a ball, whose motion shows the frame rate."""
    width, height = _GENERATED_SIZE
    y, x = np.mgrid[:height, : 2 * width].astype(np.float32)
    wave = (
        np.sin(x * 2 * np.pi / width) * np.cos(y / 70)
        + np.sin((x / width + y / 400) * 4 * np.pi) / 2
    )
    luma = (112 + 30 * wave + 10 * ((x % 30 < 1) | (y % 30 < 1))).astype(np.uint8)
    blue = (160 - 16 * wave[::2, ::2]).astype(np.uint8)
    red = (104 + 20 * np.roll(wave, width // 4, axis=1)[::2, ::2]).astype(np.uint8)
    disc = np.hypot(*np.mgrid[-14:15, -14:15]) <= 14
    for frame in count():
        shift, turn = 2 * frame % width, 2 * np.pi * frame / (2 * FRAMES_PER_S)
        picture = luma[:, shift : shift + width].copy()
        for radius in range(0, 80, 2):
            row, column = (
                int(height / 2 - radius * np.cos(turn)),
                int(width / 2 + radius * np.sin(turn)),
            )
            picture[row - 2 : row + 3, column - 2 : column + 3] = 235
        row, column = (
            int(height / 2 + 105 * np.sin(turn / 2)),
            int(width / 2 + 205 * np.sin(turn / 3)),
        )
        picture[row - 14 : row + 15, column - 14 : column + 15][disc] = 235
        planes = [picture, *(plane[:, shift // 2 : (shift + width) // 2] for plane in (blue, red))]
        stacked = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, width)
        yield av.VideoFrame.from_ndarray(stacked, "yuv420p")
