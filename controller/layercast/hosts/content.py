"""The content of the packets: filler, or a plain byte stream for each layer."""

import os
import select
import sys
from collections.abc import Sequence
from typing import BinaryIO

from layercast.model.curve import Curve
from layercast.model.errors import InputError
from layercast.wire.agent import Announcement
from layercast.wire.data import BYTES, FILLER, Packet

LEAD_IN_S = 0.3  # of filler on a layer that starts, so that no content goes before its tree stands
_END_MARKS = 3


class Source:
    """The base of a sender's content. By itself it yields only filler."""

    is_video = False  # its layers must overrun their rates in no second
    is_plain = False  # its content goes out without a header, for stock players

    def configure(self, announcement: Announcement, capacities_bps: Sequence[float]) -> None:
        """Follow an announcement, by which each layer can carry so much content."""

    def request_key(self) -> None:
        """Note that a receiver is waiting for a point at which it can start."""

    def curve(self) -> Curve | None:
        """Return the quality that each rate gives, if the content is a video."""
        return None

    def is_finished(self) -> bool:
        return False

    def close(self) -> None:
        pass

    def next(self, layer: int, max_bytes: int, age_s: float) -> tuple[int, bytes] | None:
        """Return the kind and content of the layer's next packet, or None if there is none yet."""
        return FILLER, b""


class ByteSource(Source):
    """Sends the k-th file on layer k. The file of a layer that nobody takes is not read."""

    def __init__(self, paths: Sequence[str]) -> None:
        try:
            self._files = [0 if path == "-" else os.open(path, os.O_RDONLY) for path in paths]
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        for path in filter(os.path.isdir, paths):
            raise InputError(f"{path}: a folder, not a file")
        self._marks_left = [_END_MARKS] * len(paths)
        self._flowing: list[int] = []
        self._has_ended = False

    def is_finished(self) -> bool:
        return self._has_ended

    def configure(self, announcement: Announcement, capacities_bps: Sequence[float]) -> None:
        if len(self._files) > announcement.max_layers:
            raise InputError(
                f"--input: {len(self._files)} files, but the session has "
                f"{announcement.max_layers} layers"
            )
        self._flowing = [
            k for k, offer in enumerate(announcement.layers[: len(self._files)]) if offer.rate_bps
        ]

    def next(self, layer: int, max_bytes: int, age_s: float) -> tuple[int, bytes] | None:
        if layer >= len(self._files) or not self._marks_left[layer]:
            return None
        if age_s < LEAD_IN_S:
            return FILLER, b""
        if not select.select([self._files[layer]], [], [], 0)[0]:
            return None
        data = os.read(self._files[layer], max_bytes)
        if not data:
            self._marks_left[layer] -= 1
            self._has_ended = not any(self._marks_left[k] for k in self._flowing)
        return BYTES, data


class ByteSink:
    """Writes the bytes of one layer's packets, which come in order."""

    def __init__(self, path: str) -> None:
        self.ended = False
        self._file = open_output(path)

    def add(self, packet: Packet) -> None:
        self._file.write(packet.content)
        self._file.flush()
        self.ended = not packet.content


def open_output(path: str) -> BinaryIO:
    try:
        return sys.stdout.buffer if path == "-" else open(path, "wb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
