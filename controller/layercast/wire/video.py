"""Splitting VP9 frames into pieces, each of which is the content of one data packet."""

import struct
from typing import NamedTuple

FRAMES_PER_S = 30
KEY_INTERVAL = 20  # frames: a late joiner has a picture within two thirds of a second

# For each number of temporal layers, the layer of each frame in turn.
PATTERNS = {1: (0,), 2: (0, 1), 3: (0, 2, 1, 2)}

_HEADER = struct.Struct("!IHHBHH")
PIECE_BYTES = 1300  # fits a coded packet too


class Piece(NamedTuple):
    """One part of an encoded frame, with what a receiver needs to reassemble the frame."""

    frame: int  # a key frame if a multiple of KEY_INTERVAL
    part: int
    parts: int
    levels: int  # temporal layers; 1 in each of a replicated session's streams
    width: int
    height: int
    data: bytes


def layer_of(frame: int, levels: int) -> int:
    return PATTERNS[levels][frame % len(PATTERNS[levels])]


def split_frame(frame: int, levels: int, width: int, height: int, data: bytes) -> list[bytes]:
    starts = range(0, len(data), PIECE_BYTES)
    return [
        _HEADER.pack(frame, part, len(starts), levels, width, height)
        + data[start : start + PIECE_BYTES]
        for part, start in enumerate(starts)
    ]


def parse_piece(content: bytes) -> Piece | None:
    if len(content) <= _HEADER.size:
        return None
    piece = Piece._make((*_HEADER.unpack_from(content), content[_HEADER.size :]))
    return piece if piece.part < piece.parts and piece.levels in PATTERNS else None
