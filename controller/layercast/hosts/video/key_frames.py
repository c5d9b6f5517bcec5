"""Keeping key frames short, since a viewer who joins waits until all of one has been sent."""

from collections.abc import Sequence
from math import log

from layercast.wire.video import Size
from layercast.wire.vp9 import quantizer_index

_SHRINKAGE = 0.06  # of a frame with each step of the quantizer, as a logarithm
_CAUTIOUS_QUANTIZER = 48  # for an upper layer of which nothing is known


class KeyFrameCosts:
    """Remembers what each spatial layer's last key frame took, which libvpx only guesses at.

    A layer is known by its size and those below it, so what is learned outlasts an encoder.
    """

    def __init__(self) -> None:
        self._costs: dict[tuple[Size, ...], tuple[float, int]] = {}  # the quantizer, and the bits

    def note(self, sizes: tuple[Size, ...], frames: Sequence[bytes]) -> None:
        for track, frame in enumerate(frames):
            self._costs[sizes[: track + 1]] = quantizer_index(frame) / 4, 8 * len(frame)

    def lowest_quantizers(self, sizes: tuple[Size, ...], most_bits: Sequence[float]) -> list[int]:
        """Return, for each layer, the quantizer at which its frame should have so many bits."""
        lowest = []
        for track, wanted_bits in enumerate(most_bits):
            unknown = _CAUTIOUS_QUANTIZER if track else 0, wanted_bits
            quantizer, bits = self._costs.get(sizes[: track + 1], unknown)
            lowest.append(round(quantizer + log(bits / wanted_bits) / _SHRINKAGE))
        return lowest
