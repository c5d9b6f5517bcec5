"""Received video: reassembling frames, and writing them to a file or a preview picture."""

import os
import sys
from collections.abc import Collection, Iterator
from fractions import Fraction
from typing import Any

from layercast.model.errors import InputError, import_extra
from layercast.wire.data import Packet
from layercast.wire.video import FRAMES_PER_S, KEY_INTERVAL, Piece, layer_of, parse_piece

av = import_extra("av", "video")

MAX_WAIT_FRAMES = 24
_CONTAINERS = {".webm": "webm", ".mp4": "mp4", ".ivf": "ivf"}


class Assembler:
    """Passes on only frames whose references it has passed on, so no picture is corrupt.

    After a missing frame, that frame's layer and those above are held back until the next key
    frame.
    """

    def __init__(self) -> None:
        self._pieces: dict[tuple[int, int], dict[int, Piece]] = {}  # by frame and network layer
        self._next = self._newest = -1
        self._levels = 1
        self._base = 0  # the network layer that the last key frame came on
        self._intact_layers = 0

    def add(self, layer: int, piece: Piece, granted: Collection[int]) -> Iterator[Piece]:
        if self._next < 0 or abs(piece.frame - self._next) > 10 * MAX_WAIT_FRAMES:
            self._pieces.clear()
            self._next, self._newest, self._intact_layers = (
                piece.frame - piece.frame % KEY_INTERVAL,
                -1,
                0,
            )
        if piece.frame >= self._next:
            self._pieces.setdefault((piece.frame, layer), {})[piece.part] = piece
            self._newest = max(self._newest, piece.frame)
        while self._next <= self._newest:
            is_key = self._next % KEY_INTERVAL == 0
            level = 0 if is_key else layer_of(self._next, self._levels)
            arrived = {k: p for (frame, k), p in self._pieces.items() if frame == self._next}
            whole = {k: p for k, p in arrived.items() if len(p) == next(iter(p.values())).parts}
            source = max(whole, default=0) if is_key else self._base + level
            wanted = is_key or level < self._intact_layers
            if wanted and source in whole:
                parts = [whole[source][part] for part in sorted(whole[source])]
                if is_key:
                    self._levels = self._intact_layers = parts[0].levels
                    self._base = source
                yield parts[0]._replace(data=b"".join(part.data for part in parts))
            elif wanted:
                expected = (is_key or source in granted) and (self._intact_layers or arrived)
                if (
                    expected
                    and self._newest - self._next < MAX_WAIT_FRAMES
                    and not self._later_key()
                ):
                    return
                self._intact_layers = level
            for k in arrived:
                del self._pieces[self._next, k]
            self._next += 1

    def _later_key(self) -> bool:
        """Return whether a receiver that has no picture yet could skip to a whole key frame."""
        return not self._intact_layers and any(
            frame > self._next
            and frame % KEY_INTERVAL == 0
            and len(p) == next(iter(p.values())).parts
            for (frame, _), p in self._pieces.items()
        )


class VideoSink:
    """Writes the frames to a file without decoding them, and decodes them only for a preview."""

    def __init__(self, output: str | None, preview: str | None) -> None:
        self.frames = 0
        self._output, self._preview = output, preview
        self._assembler = Assembler()
        self._container = self._stream = self._decoder = self._jpeg = None
        self._last_frame = self._timestamp = -1

    def add(self, packet: Packet, granted: Collection[int]) -> None:
        if piece := parse_piece(packet.content):
            for frame in self._assembler.add(packet.layer, piece, granted):
                self.frames += 1
                if self._output:
                    self._write(self._output, frame)
                if self._preview:
                    self._show(self._preview, frame)

    def close(self) -> None:
        if self._container:
            self._container.close()

    def _write(self, path: str, frame: Piece) -> None:
        container: Any = self._container
        if container is None:
            kind = _CONTAINERS.get(os.path.splitext(path)[1].lower(), "matroska")
            live = (
                {"live": "1", "cluster_time_limit": "100", "flush_packets": "1"}
                if path == "-"
                else {}
            )
            try:
                container = av.open(
                    sys.stdout.buffer if path == "-" else path, "w", kind, container_options=live
                )
            except av.FFmpegError as error:
                raise InputError(f"{path}: {error.strerror}") from None
            size = {"width": frame.width, "height": frame.height}
            if kind == "mp4":  # its header needs the pixel format, which a bare stream lacks
                self._stream = container.add_stream("libvpx-vp9", FRAMES_PER_S, **size)
            else:
                self._stream = container.add_mux_stream("vp9", **size)
            self._container, self._last_frame = container, frame.frame - 1
        step = frame.frame - self._last_frame
        self._timestamp += step if 0 < step < 10 * FRAMES_PER_S else 1  # the sender may start again
        self._last_frame = frame.frame
        packet = av.Packet(frame.data)
        packet.stream, packet.time_base = self._stream, Fraction(1, FRAMES_PER_S)
        packet.pts = packet.dts = self._timestamp
        packet.is_keyframe = frame.frame % KEY_INTERVAL == 0
        container.mux(packet)
        if path == "-":
            sys.stdout.buffer.flush()

    def _show(self, path: str, frame: Piece) -> None:
        """Keep the newest picture in a JPEG file."""
        decoder: Any = self._decoder or av.CodecContext.create("vp9", "r")
        jpeg: Any = self._jpeg or av.CodecContext.create("mjpeg", "w")
        if not self._jpeg:
            decoder.thread_count = jpeg.thread_count = 1
            jpeg.width, jpeg.height = 320, max(2, round(160 * frame.height / frame.width) * 2)
            jpeg.pix_fmt, jpeg.time_base, jpeg.qmin, jpeg.qmax = (
                "yuvj420p",
                Fraction(1, FRAMES_PER_S),
                4,
                4,
            )
            self._decoder, self._jpeg = decoder, jpeg
        for picture in decoder.decode(av.Packet(frame.data)):
            small = picture.reformat(jpeg.width, jpeg.height, "yuvj420p")
            small.pts = self.frames
            with open(path + ".new", "wb") as file:
                file.writelines(map(bytes, jpeg.encode(small)))
            os.replace(path + ".new", path)
