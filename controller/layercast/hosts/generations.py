"""The generations that a receiver or a relay is still collecting, in bounded memory and time."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from layercast.wire.data import CodedPacket

T = TypeVar("T")

MAX_OPEN_GENERATIONS = 64
DECODING_WAIT_S = 0.4  # at a receiver, after a generation's latest packet


class Key(NamedTuple):
    """The fields in which all coded packets of one generation agree."""

    layer: int
    run: int
    generation: int
    size: int
    row_bytes: int

    @classmethod
    def of(cls, packet: CodedPacket) -> "Key":
        return cls(packet.layer, packet.run, packet.generation, packet.size, len(packet.row))


class Generations(Generic[T]):
    """Keeps what has been collected for each open generation, and remembers the closed ones."""

    def __init__(self, start: Callable[[Key], T], max_wait_s: float) -> None:
        self._start, self._max_wait_s = start, max_wait_s
        self._open: dict[Key, tuple[T, float]] = {}  # the least recently heard first
        self._closed: dict[Key, None] = {}

    def touch(self, key: Key, now: float) -> T | None:
        """Return what has been collected for a generation, or None if it is closed."""
        if key in self._closed:
            return None
        collected = self._open.pop(key)[0] if key in self._open else self._start(key)
        self._open[key] = collected, now
        return collected

    def one_too_many(self) -> Key | None:
        return next(iter(self._open)) if len(self._open) > MAX_OPEN_GENERATIONS else None

    def late(self, now: float) -> list[Key]:
        return [key for key, (_, at) in self._open.items() if now - at > self._max_wait_s]

    def drop_before(self, generation: int) -> None:
        self._open = {k: held for k, held in self._open.items() if k.generation >= generation}

    def close(self, key: Key) -> T:
        self._closed[key] = None
        if len(self._closed) > 4 * MAX_OPEN_GENERATIONS:
            del self._closed[next(iter(self._closed))]
        return self._open.pop(key)[0]
