"""Decoding received pictures into JPEG files, which the dashboard shows."""

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from fractions import Fraction
from math import inf
from typing import Any

from layercast.hosts.video.assembly import CodedPicture
from layercast.hosts.video.scaling import samples
from layercast.model.errors import LayercastError, import_extra
from layercast.wire.video import CLOCK_HZ, Size

av = import_extra("av", "video")

PREVIEW_WIDTH = 320
PREVIEW_PERIOD_S = 0.06  # at least, between two small pictures
MAX_WAITING = 30  # pictures; a decoder that is further behind skips to the next key frame


class Preview:
    """Keeps a small picture up to date, and writes one at full size whenever that file is gone.

    It decodes on a thread of its own, so that a slow processor costs pictures and never packets.
    """

    def __init__(self, small_path: str | None, full_path: str | None, zoom: int) -> None:
        """The small picture is the whole, or with a `zoom` that share of it, pixel for pixel."""
        self._small = _JpegFile(small_path) if small_path else None
        self._full = _JpegFile(full_path) if full_path else None
        self._zoom = zoom
        self._decoder = av.CodecContext.create("libvpx-vp9", "r")
        self._decoder.thread_count = 1
        self._worker = ThreadPoolExecutor(1)
        self._waiting: deque[Future[None]] = deque()
        self._is_skipping = False
        self._shown_at_s = -inf

    def add_picture(self, picture: CodedPicture) -> None:
        while self._waiting and self._waiting[0].done():
            self._waiting.popleft().result()
        is_behind = len(self._waiting) >= MAX_WAITING
        self._is_skipping = is_behind or (self._is_skipping and not picture.is_key)
        if not self._is_skipping:
            self._waiting.append(self._worker.submit(self._show, picture))

    def close(self) -> None:
        self._worker.shutdown()

    def _show(self, picture: CodedPicture) -> None:
        with suppress(av.InvalidDataError):
            for frame in self._decoder.decode(av.Packet(picture.data)):
                time_s = picture.time / CLOCK_HZ
                if self._small and abs(time_s - self._shown_at_s) >= PREVIEW_PERIOD_S:
                    self._shown_at_s = time_s
                    width = PREVIEW_WIDTH if self._zoom == 1 else frame.width // self._zoom
                    height = width * frame.height / frame.width
                    size = Size(*(max(2, round(side) & ~1) for side in (width, height)))
                    self._small.write(_middle(frame, self._zoom), size)
                if self._full and not os.path.exists(self._full.path):
                    self._full.write(frame, Size(frame.width, frame.height))


class _JpegFile:
    """A file that is replaced in one step, so that a reader never sees half a picture."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._reformatter = av.video.reformatter.VideoReformatter()
        self._codec: Any = None
        self._count = 0

    def write(self, frame: Any, size: Size) -> None:
        if self._codec is None or (self._codec.width, self._codec.height) != size:
            self._codec = codec = av.CodecContext.create("mjpeg", "w")
            (codec.width, codec.height), codec.pix_fmt = size, "yuvj420p"
            codec.time_base, codec.qmin, codec.qmax, codec.thread_count = Fraction(1, 30), 3, 3, 1
        converted = self._reformatter.reformat(
            frame, *size, "yuvj420p", dst_colorspace="itu601", dst_color_range="JPEG", threads=1
        )
        converted.pts = self._count = self._count + 1
        try:
            with open(self.path + ".new", "wb") as file:
                file.writelines(map(bytes, self._codec.encode(converted)))
            os.replace(self.path + ".new", self.path)
        except OSError as error:
            raise LayercastError(f"{self.path}: {error.strerror}") from None


def _middle(frame: Any, zoom: int) -> Any:
    if zoom == 1:
        return frame
    part = av.VideoFrame(*(max(2, n // zoom & ~1) for n in (frame.width, frame.height)), "yuv420p")
    part.colorspace, part.color_range = frame.colorspace, frame.color_range
    for source, target in zip(frame.planes, part.planes, strict=True):
        top, left = (source.height - target.height) // 2, (source.width - target.width) // 2
        samples(target)[:] = samples(source)[top : top + target.height, left : left + target.width]
    return part
