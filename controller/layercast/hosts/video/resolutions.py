"""Choosing the picture size of each layer or stream from its rate."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from math import sqrt
from typing import NamedTuple

from layercast.wire.video import PATTERNS, Size, Structure

LEAST_BITS_PER_PIXEL = 0.035  # at 30 frames a second; with fewer, a smaller picture looks better
USUAL_SPATIAL_LAYERS = 3
_SCALES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8)
# A lower layer's sides are so many eighths of the top layer's. libvpx scales to six eighths so
# poorly that four look better, and so only the test card uses six.
_EIGHTHS, _GRADES = (8, 4, 2, 1), (6, 4, 2)
_LARGE_PIXELS_PER_S = 20e6
_SHORTEST_SIDE = 16
_LEAST_LAYER_BPS, _LEAST_LAYER_SHARE = 24e3, 0.04  # less does not even pay for skipped blocks
_MOST_GROWTH = 3  # a layer's size is for at most this many times its own rate


class Limits(NamedTuple):
    """What bounds the pictures' sizes, apart from the rates."""

    full_size: Size
    frames_per_s: float
    pixels_per_s: float  # that the processor can encode, in all layers together
    is_graded: bool = False  # each layer is to be smaller than the next, however high its rate
    is_cautious: bool = False  # the processor has yet to show that it can do several large layers

    def pixels_for(self, rate_bps: float) -> float:
        """Return the most pixels that the rate can fill. More frames each need fewer bits."""
        return rate_bps / (LEAST_BITS_PER_PIXEL * sqrt(30 * self.frames_per_s))

    def first_within(self, choices: Iterable[list[Structure]]) -> list[Structure]:
        """Return the first choice that the processor can encode, or else the last."""
        for structures in choices:
            if (
                sum(structure.pixels for structure in structures) * self.frames_per_s
                <= self.pixels_per_s
            ):
                break
        return structures


def fitted(size: Size, max_height: int) -> Size:
    """Return the size with even sides, scaled down to the height if it is higher."""
    return _scaled(size, min(1.0, max_height / size.height))


def spatial_structure(rates_bps: Sequence[float], limits: Limits) -> list[Structure]:
    """Return the one structure of a layered session, or none while no one takes its base layer.

    >>> (structure,) = spatial_structure([4e5, 8e5, 18e5], Limits(Size(1280, 720), 30, 42e6))
    >>> [size.height for size in structure.sizes]
    [360, 360, 720]
    """
    carriers: list[int] = []
    for layer, rate_bps in enumerate(takewhile(bool, rates_bps)):
        below_bps = sum(rates_bps[k] for k in carriers)
        if not carriers or rate_bps >= max(_LEAST_LAYER_BPS, _LEAST_LAYER_SHARE * below_bps):
            carriers.append(layer)
    if not carriers:
        return []
    own_bps = [rates_bps[layer] for layer in carriers]
    temporal_layers = min(max(PATTERNS), max(1, len(carriers) - USUAL_SPATIAL_LAYERS + 1))
    pixels: list[float] = []
    for step in range(temporal_layers - 1, len(carriers)):
        useful_bps = min(sum(own_bps[: step + 1]), _MOST_GROWTH * own_bps[step if pixels else 0])
        pixels.append(max([limits.pixels_for(useful_bps), *pixels]))
    choices = _spatial_sizes(pixels, limits)
    return limits.first_within([Structure(sizes, tuple(carriers))] for sizes in choices)


def temporal_structure(rates_bps: Sequence[float], limits: Limits) -> list[Structure]:
    """Return a structure of one size, in which each layer doubles the frame rate.

    An idle upper layer keeps its frames, so that the others keep their frame rate.
    """
    if not (rates_bps and rates_bps[0]):
        return []
    carriers = tuple(range(min(len(rates_bps), max(PATTERNS))))
    sizes = _sizes_within(limits.full_size, limits.pixels_for(len(carriers) * rates_bps[0]))
    return limits.first_within([Structure((size,), carriers)] for size in sizes)


def stream_structures(rates_bps: Sequence[float], limits: Limits) -> list[Structure]:
    """Return a structure of one layer for each stream that someone takes."""
    wanted = {k: limits.pixels_for(rate_bps) for k, rate_bps in enumerate(rates_bps) if rate_bps}
    full = limits.full_size
    return limits.first_within(
        [Structure((_sizes_within(full, min(n, cap.pixels))[0],), (k,)) for k, n in wanted.items()]
        for cap in _sizes_within(full, full.pixels)
    )


def _spatial_sizes(pixels: Sequence[float], limits: Limits) -> Iterator[tuple[Size, ...]]:
    """Yield the layers' sizes, from the best to the cheapest. The top layer shrinks last."""
    for top in _sizes_within(limits.full_size, pixels[-1]):
        parts = [lower_size(top, n) for n in _EIGHTHS if min(top) * n >= 8 * _SHORTEST_SIDE]
        is_large = top.pixels * limits.frames_per_s > _LARGE_PIXELS_PER_S
        smaller = parts[1:] or parts
        for allowed in [smaller] if limits.is_cautious and is_large else [parts, smaller]:
            lower = [next((s for s in allowed if s.pixels <= n), allowed[-1]) for n in pixels[:-1]]
            if limits.is_graded:
                grades = [lower_size(top, n) for n in reversed(_GRADES[: len(lower)])]
                lower = list(map(min, lower, grades))
            yield *lower, top


def _sizes_within(full: Size, pixels: float) -> list[Size]:
    """Return the usual sizes that have at most so many pixels, largest first, or the smallest."""
    sizes = [_scaled(full, scale) for scale in _SCALES]
    return [size for size in sizes if size.pixels <= pixels] or sizes[-1:]


def _scaled(size: Size, scale: float) -> Size:
    scale = max(scale, _SHORTEST_SIDE / min(size))
    return Size(*(round(side * scale) & ~1 for side in size))


def lower_size(top: Size, eighths: int) -> Size:
    """Return a lower spatial layer's size, rounded as libvpx does."""
    return Size(*((side * eighths // 8 + 1) & ~1 for side in top))
