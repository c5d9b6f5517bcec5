"""Putting received pieces together into pictures that decode without a fault, and into sound."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from layercast.wire.video import SOUND, Format, Piece, Size, Unit, parse_pieces, parse_unit
from layercast.wire.vp9 import one_picture

PATIENCE_S = 0.4  # for a layer that is silent
REORDER_S = 0.05  # for a piece that later ones of its layer have overtaken
MAX_SILENT_PICTURES = 45  # a layer that has missed more is not waited for
MAX_PENDING = 300  # pictures, and likewise packets of sound


class CodedPicture(NamedTuple):
    """A superframe with all the layers of a picture that can be decoded."""

    time: int
    data: bytes
    size: Size
    is_key: bool
    format: Format


@dataclass
class _Pending:
    """What has arrived of one picture."""

    is_key: bool = False
    first_heard: dict[int, float] = field(default_factory=dict)  # by network layer
    pieces: dict[tuple[int, int], list[Piece]] = field(default_factory=dict)  # by layer and track
    frames: dict[tuple[int, int], Unit] = field(default_factory=dict)  # likewise


class Assembler:
    """Passes on only frames whose references it has passed on, so no picture is corrupt.

    When a spatial layer loses a frame, pictures go on with the layers below it until the next key
    frame. Only a loss in the base layer stops them.
    """

    def __init__(self, slack_s: float = 0.0) -> None:
        """`slack_s` is added to every wait, for layers whose packets come in batches."""
        self.under_repair: Collection[int] = ()  # These layers' packets wait behind a gap.
        self._slack_s = slack_s
        self._granted: frozenset[int] = frozenset()
        self._pending: dict[int, _Pending] = {}  # by number
        self._next: int | None = None
        self._newest: dict[int, int] = {}  # by layer, the highest number
        self._heard_at: dict[int, float] = {}  # by layer
        self._format: Format | None = None
        self._key_number = 0
        self._depths: dict[int, int] = {}  # how many spatial layers each recent picture had
        self._needs_key = True
        self._sound_pieces: dict[tuple[int, int], list[Piece]] = {}  # by layer and number

    @property
    def wants_key(self) -> bool:
        """Whether only a key frame can start the picture or a new layer, and none is arriving."""
        return self._needs_key and not any(entry.is_key for entry in self._pending.values())

    def set_granted(self, layers: Collection[int]) -> None:
        """Set the network layers that should arrive."""
        for layer in set(layers) - self._granted:
            self._needs_key = True
            if self._next is not None:
                self._newest[layer] = self._next
        self._granted = frozenset(layers)

    def add(self, layer: int, content: bytes, now: float) -> list[Unit]:
        """Take one packet's content, and return the packets of sound that it completes."""
        sounds = []
        self._heard_at[layer] = now
        for piece in parse_pieces(content):
            if piece.track != SOUND:
                self._add_to_picture(layer, piece, now)
            elif unit := self._add_to_sound(layer, piece):
                sounds.append(unit)
        return sounds

    def take_pictures(self, now: float) -> Iterator[CodedPicture]:
        """Yield, in order, the pictures for which nothing more is to be expected."""
        while self._pending and (number := self._next) is not None:
            entry = self._pending.get(number, _Pending())
            described, age = self._format_of(number, entry)
            frames, missing = self._decodable(number, entry, described, age)
            if any(self._is_awaited(layer, number, now) for layer in missing):
                return
            self._pending.pop(number, None)
            self._next = number + 1
            picture = _joined(frames, described) if described and frames else None
            if picture and picture.is_key:
                self._format, self._key_number, self._needs_key = described, number, False
            elif not picture and not (described and described.structure.temporal_layer(age)):
                self._needs_key = True
            self._depths = {n: depth for n, depth in self._depths.items() if n > number - 4}
            if picture:
                self._depths[number] = len(frames)
                yield picture

    def _add_to_picture(self, layer: int, piece: Piece, now: float) -> None:
        if self._next is None or abs(piece.number - self._next) > MAX_PENDING:
            self._pending, self._next, self._format = {}, piece.number, None
            self._newest = dict.fromkeys(self._granted, piece.number - MAX_SILENT_PICTURES // 2)
        self._newest[layer] = max(piece.number, self._newest.get(layer, 0))
        if piece.is_key and self._format is None:  # it may have been overtaken on another layer
            self._next = min(self._next, piece.number)
        if piece.number >= self._next:
            entry = self._pending.setdefault(piece.number, _Pending())
            entry.is_key |= piece.is_key
            entry.first_heard.setdefault(layer, now)
            if unit := _completed(entry.pieces.setdefault((layer, piece.track), []), piece):
                entry.frames[layer, piece.track] = unit

    def _add_to_sound(self, layer: int, piece: Piece) -> Unit | None:
        if len(self._sound_pieces) > MAX_PENDING:
            del self._sound_pieces[next(iter(self._sound_pieces))]
        if unit := _completed(self._sound_pieces.setdefault((layer, piece.number), []), piece):
            del self._sound_pieces[layer, piece.number]
        return unit

    def _format_of(self, number: int, entry: _Pending) -> tuple[Format | None, int]:
        """Return the picture's format, if that is known, and its age."""
        if not entry.is_key:
            return self._format, number - self._key_number
        # A receiver that is being moved between streams may have the key frames of both.
        keys = {layer: unit for (layer, track), unit in entry.frames.items() if track == 0}
        layer = max(keys, key=self._granted.__contains__, default=None)
        return None if layer is None else keys[layer].format, 0

    def _decodable(
        self, number: int, entry: _Pending, described: Format | None, age: int
    ) -> tuple[list[Unit], set[int]]:
        """Return the frames that can be decoded, and the layers that could still add to them."""
        frames: list[Unit] = []
        # The base layer may yet bring a key frame: this picture's, or one that it depends on.
        base = min(self._granted or self._newest)
        may_follow_key = not described and (entry.is_key or self._newest.get(base, 0) < number)
        missing = {base} if may_follow_key or not entry.first_heard else set()
        if described:
            structure = described.structure
            reference = number - structure.reference_distance(age)
            for track in range(self._depths.get(reference, 0) if age else len(structure.sizes)):
                layer = structure.carrier(track, age)
                if (unit := entry.frames.get((layer, track))) is None:
                    missing.add(layer)
                if unit is None or unit.age != age:
                    break
                frames.append(unit)
        return frames, missing

    def _is_awaited(self, layer: int, number: int, now: float) -> bool:
        heard_at = self._heard_at.get(layer, 0.0)
        newest = self._newest.get(layer, -MAX_SILENT_PICTURES)
        if layer in self.under_repair and newest <= number:
            return True
        if newest <= number - MAX_SILENT_PICTURES:
            return False
        later = (entry for n, entry in self._pending.items() if n > number)
        if overtaken := [entry.first_heard[layer] for entry in later if layer in entry.first_heard]:
            return now < min(overtaken) + REORDER_S + self._slack_s
        if layer not in self._granted:
            return now < heard_at + REORDER_S
        first_heard = min(self._pending[min(self._pending)].first_heard.values())
        return now < max(heard_at, first_heard) + PATIENCE_S + self._slack_s


def _completed(pieces: list[Piece], piece: Piece) -> Unit | None:
    """Add a piece to those of its unit, and return the unit if it is now whole."""
    pieces.append(piece)
    if len(pieces) > 1 and pieces[-2].part > piece.part:
        pieces.sort(key=lambda known: known.part)
    if not (pieces[-1].is_last and pieces[-1].part == len(pieces) - 1):
        return None
    return parse_unit(piece._replace(data=b"".join(known.data for known in pieces)))


def _joined(frames: list[Unit], described: Format) -> CodedPicture | None:
    sizes = described.structure.sizes
    try:
        data = one_picture([frame.data for frame in frames], [size.width for size in sizes])
    except ValueError:
        return None
    return CodedPicture(frames[0].time, data, sizes[len(frames) - 1], not frames[0].age, described)
