"""Video and sound in the content of data packets.

A *unit* is one VP9 frame or one Opus packet. A layer's units are cut into *pieces* that fill its
packets, so one packet may end a unit and begin several more.
"""

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

CLOCK_HZ = 90_000
MAX_LAYERS = 6
DEFAULT_MAX_HEIGHT = 720
UNITS_SHARE = 0.944  # of a layer's rate, which the headers of all kinds leave for its units
SOUND = 7  # the track of the sound; the others are the spatial layers, from 0

# For each number of temporal layers, the layer of each picture in turn, from a key frame on.
PATTERNS = {1: (0,), 2: (0, 1), 3: (0, 2, 1, 2)}

_PIECE = struct.Struct("!BIHH")  # flags and track, number, part, length
_UNIT = struct.Struct("!QH")  # time, age
_FORMAT = struct.Struct("!II7B")  # frame rate, colour, channels, and the counts of what follows
_SIZE = struct.Struct("!HH")
_LAST, _KEY, _TRACK = 0x80, 0x40, 0x07
PIECE_HEADER_BYTES = _PIECE.size
UNIT_OVERHEAD_BYTES = _PIECE.size + _UNIT.size


class Size(NamedTuple):
    """A picture's size in square pixels."""

    width: int
    height: int

    @property
    def pixels(self) -> int:
        return self.width * self.height


class Colour(NamedTuple):
    """How a picture's values become colours, in FFmpeg's numbers. The defaults mean unknown."""

    matrix: int = 2
    range: int = 0
    primaries: int = 2
    transfer: int = 2


class Structure(NamedTuple):
    """The spatial and temporal layers of one VP9 stream, and the network layers that carry them.

    The first carriers have the temporal layers of the lowest spatial layer. Each further one has a
    whole spatial layer, which is a quality layer if it has the size of the one below.

    >>> structure = Structure((Size(320, 180), Size(640, 360)), carriers=(0, 1, 2))
    >>> [structure.carrier(0, age) for age in range(4)], structure.carrier(1, age=0)
    ([0, 1, 0, 1], 2)
    """

    sizes: tuple[Size, ...]
    carriers: tuple[int, ...]

    @property
    def temporal_layers(self) -> int:
        return len(self.carriers) - len(self.sizes) + 1

    @property
    def pixels(self) -> int:
        """The number of pixels that are encoded for each picture."""
        return sum(size.pixels for size in self.sizes)

    def temporal_layer(self, age: int) -> int:
        """Return the temporal layer of the picture that comes `age` pictures after a key frame."""
        pattern = PATTERNS[self.temporal_layers]
        return pattern[age % len(pattern)]

    def carrier(self, track: int, age: int) -> int:
        step = self.temporal_layers - 1 + track if track else self.temporal_layer(age)
        return self.carriers[step]

    def reference_distance(self, age: int) -> int:
        """Return how many pictures back the one is that this picture is predicted from."""
        return len(PATTERNS[self.temporal_layers]) >> self.temporal_layer(age)


class Format(NamedTuple):
    """What holds from one key frame to the next."""

    structure: Structure
    frame_rate: Fraction
    colour: Colour
    channels: int  # of the sound, or 0


class Unit(NamedTuple):
    """One spatial layer's frame of a picture, or one packet of sound."""

    track: int
    number: int  # of the picture, or of the packet of sound
    time: int  # at which it is to be played, by `CLOCK_HZ`
    data: bytes
    age: int = 0  # pictures since the key frame
    format: Format | None = None  # in each frame of a key frame's picture


class Piece(NamedTuple):
    """A part of a unit."""

    track: int
    number: int
    part: int
    is_last: bool
    is_key: bool
    data: bytes


def build_piece(piece: Piece) -> bytes:
    flags = _LAST * piece.is_last | _KEY * piece.is_key | piece.track
    return _PIECE.pack(flags, piece.number, piece.part, len(piece.data)) + piece.data


def parse_pieces(content: bytes) -> Iterator[Piece]:
    start = 0
    while start + _PIECE.size < len(content):
        flags, number, part, length = _PIECE.unpack_from(content, start)
        start += _PIECE.size + length
        if start <= len(content):
            data = content[start - length : start]
            yield Piece(flags & _TRACK, number, part, bool(flags & _LAST), bool(flags & _KEY), data)


def whole_piece(unit: Unit) -> Piece:
    """Return the unit as a single piece."""
    described = _build_format(unit.format) if unit.format else b""
    data = _UNIT.pack(unit.time, unit.age) + described + unit.data
    return Piece(unit.track, unit.number, 0, True, bool(unit.format), data)


def parse_unit(whole: Piece) -> Unit | None:
    """Return the unit whose pieces have been joined into this one."""
    try:
        time, age = _UNIT.unpack_from(whole.data)
        rest = whole.data[_UNIT.size :]
        described, data = _parse_format(rest) if whole.is_key else (None, rest)
    except (struct.error, ValueError):
        return None
    return (
        Unit(whole.track, whole.number, time, data, age, described)
        if data and time < 2**56
        else None
    )


def _build_format(described: Format) -> bytes:
    (sizes, carriers), rate = described.structure, described.frame_rate
    counts = described.channels, len(sizes), len(carriers)
    head = _FORMAT.pack(rate.numerator, rate.denominator, *described.colour, *counts)
    return b"".join((head, *(_SIZE.pack(*size) for size in sizes), bytes(carriers)))


def _parse_format(data: bytes) -> tuple[Format, bytes]:
    """Return the format at the start of the data, and what follows it."""
    frames, seconds, *colour, channels, size_count, carrier_count = _FORMAT.unpack_from(data)
    middle = _FORMAT.size + size_count * _SIZE.size
    sizes = tuple(map(Size._make, _SIZE.iter_unpack(data[_FORMAT.size : middle])))
    structure = Structure(sizes, tuple(data[middle : middle + carrier_count]))
    has_pictures = frames and seconds and sizes and all(size.pixels for size in sizes)
    if not has_pictures or len(sizes) > SOUND or structure.temporal_layers not in PATTERNS:
        raise ValueError("not a format that the sender makes")
    described = Format(structure, Fraction(frames, seconds), Colour(*colour), min(channels, 2))
    return described, data[middle + carrier_count :]
