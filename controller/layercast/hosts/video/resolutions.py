"""Choosing the picture sizes that give the viewers most, for the rates and the processor."""

from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement, takewhile
from math import inf
from typing import NamedTuple

from layercast.hosts.video.expectation import KEPT_SHARES, Content, worth_of_layers
from layercast.model.curve import Curve
from layercast.wire.video import PATTERNS, Size, Structure

USUAL_SPATIAL_LAYERS = 3
# These four are in points of score, summed over the viewers.
WORTHWHILE_GAIN = 1.5  # A change of size costs a key frame.
FULL_SIZE_COST = 0.4  # of the processor's time, which is not spent for less
NEARLY_AS_GOOD = 5.0
OVERRUN_COST = 100.0  # for each factor of e by which a layer's rate falls short
_SCALES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8)
# A lower layer's sides are so many eighths of the top layer's. libvpx scales to six eighths so
# poorly that four look better, and so only the test card uses six.
_EIGHTHS, _GRADES = (1, 2, 4, 8), (6, 4, 2)
_SHORTEST_SIDE = 16
_LEAST_LAYER_BPS, _LEAST_LAYER_SHARE = 24e3, 0.04  # less does not even pay for skipped blocks


class Circumstances(NamedTuple):
    """What the sizes depend on."""

    content: Content
    rates_bps: tuple[float, ...]  # by layer, what is left for the picture
    viewers: tuple[float, ...] = ()  # by layer, those who end at it; without these, one each
    max_pixels: float = inf  # that the processor can encode for a picture, in all layers together
    is_graded: bool = False  # each layer is to be smaller than the next, however high its rate

    def viewers_of(self, layer: int) -> float:
        return self.viewers[layer] if layer < len(self.viewers) else 1.0

    def sizes(self) -> list[Size]:
        """Return the usual sizes, largest first."""
        return list(dict.fromkeys(_scaled(self.content.size, scale) for scale in _SCALES))

    def affordable_sizes(self) -> list[Size]:
        return [s for s in self.sizes() if s.pixels <= self.max_pixels] or self.sizes()[-1:]

    def best_size(self, rate_bps: float) -> Size:
        """Return the size for a stream that is alone. Of equally good ones, it is the smallest."""
        sizes = reversed(self.affordable_sizes())
        return max(sizes, key=lambda size: self.content.score(size, rate_bps))


def fitted(size: Size, max_height: int) -> Size:
    """Return the size with even sides, scaled down to the height if it is higher."""
    return _scaled(size, min(1.0, max_height / size.height))


def spatial_structure(given: Circumstances, present: Sequence[Structure] = ()) -> list[Structure]:
    """Return the one structure of a layered session, or none while no one takes its base layer.

    A processor that cannot afford the best one gives up what costs the viewers least, which may be
    a whole layer.

    >>> cartoon = Circumstances(Content(Size(1280, 720), 1e6), (4e5, 15e5, 25e5))
    >>> for given in (cartoon, cartoon._replace(max_pixels=1.2e6)):
    ...     print([size.height for size in spatial_structure(given)[0].sizes])
    [360, 720, 720]
    [360, 720]
    """
    carriers: list[int] = []
    for layer, rate_bps in enumerate(takewhile(bool, given.rates_bps)):
        below_bps = sum(given.rates_bps[k] for k in carriers)
        if not carriers or rate_bps >= max(_LEAST_LAYER_BPS, _LEAST_LAYER_SHARE * below_bps):
            carriers.append(layer)
    if not carriers:
        return []
    temporal_layers = min(max(PATTERNS), max(1, len(carriers) - USUAL_SPATIAL_LAYERS + 1))
    lowest, upper = tuple(carriers[:temporal_layers]), tuple(carriers[temporal_layers:])
    values = {s: _value(given, s) for s in _structures(given, lowest, upper)}
    if max(values, key=values.__getitem__).pixels > given.max_pixels:
        for kept in (kept for count in range(len(upper)) for kept in combinations(upper, count)):
            values |= {s: _value(given, s) for s in _structures(given, lowest, kept)}
    for structure in values.keys() & present:
        values[structure] += WORTHWHILE_GAIN
    return [max(values, key=lambda s: (-max(s.pixels, given.max_pixels), values[s]))]


def temporal_structure(given: Circumstances, present: Sequence[Structure] = ()) -> list[Structure]:
    """Return a structure of one size, in which each layer doubles the frame rate.

    An idle upper layer keeps its frames, so that the others keep their frame rate.
    """
    if not any(given.rates_bps[:1]):
        return []
    carriers = tuple(range(min(len(given.rates_bps), max(PATTERNS))))
    return [Structure((given.best_size(len(carriers) * given.rates_bps[0]),), carriers)]


def stream_structures(given: Circumstances, present: Sequence[Structure] = ()) -> list[Structure]:
    """Return a structure of one layer for each stream that someone takes."""
    rates_bps = {k: rate_bps for k, rate_bps in enumerate(given.rates_bps) if rate_bps}
    sizes = {k: given.best_size(rate_bps) for k, rate_bps in rates_bps.items()}

    def loss_per_pixel(shrinking: tuple[int, Size]) -> float:
        k, smaller = shrinking
        before, after = (given.content.score(size, rates_bps[k]) for size in (sizes[k], smaller))
        return given.viewers_of(k) * (before - after) / (sizes[k].pixels - smaller.pixels)

    while sum(size.pixels for size in sizes.values()) > given.max_pixels:
        options = [(k, s) for k in sizes for s in given.sizes() if s.pixels < sizes[k].pixels]
        if not options:
            break
        sizes.update([min(options, key=loss_per_pixel)])
    return [Structure((size,), (k,)) for k, size in sizes.items()]


def expected_curve(content: Content, max_pixels: float) -> Curve:
    """Return the score of a single layer by its picture's rate, at the best affordable size."""
    given = Circumstances(content, (), max_pixels=max_pixels)
    sizes = given.affordable_sizes()
    units = KEPT_SHARES[0][0] / 2, *(unit for unit, _ in KEPT_SHARES)
    rates_bps = [unit * content.complexity_at_bps(sizes[0]) for unit in units]
    scores = [content.score(given.best_size(rate_bps), rate_bps) for rate_bps in rates_bps]
    good = [s for s in sizes if content.score(s, rates_bps[-1]) >= scores[-1] - NEARLY_AS_GOOD]
    # The top layer needs a good size, and each below it at least a quarter of those pixels.
    layers = 1 + int(min(4 * max(0.0, max_pixels / good[-1].pixels - 1), USUAL_SPATIAL_LAYERS))
    points = tuple(zip(rates_bps, scores, strict=True))
    return Curve(points, layers if layers < USUAL_SPATIAL_LAYERS else 0)


def lower_size(top: Size, eighths: int) -> Size:
    """Return a lower spatial layer's size, rounded as libvpx does."""
    return Size(*((side * eighths // 8 + 1) & ~1 for side in top))


def _structures(
    given: Circumstances, lowest: tuple[int, ...], upper: tuple[int, ...]
) -> Iterator[Structure]:
    """Yield the structures with these carriers of the lowest spatial layer, and of the others."""
    for top in given.sizes():
        parts = [n for n in _EIGHTHS if min(top) * n >= 8 * _SHORTEST_SIDE]
        for eighths in combinations_with_replacement(parts, len(upper)):
            grades = reversed(_GRADES[: len(upper)]) if given.is_graded else eighths
            lower = (lower_size(top, n) for n in map(min, eighths, grades))
            yield Structure((*lower, top), lowest + upper)


def _value(given: Circumstances, structure: Structure) -> float:
    """Return the viewers' summed scores, less charges for overruns and the processor's time."""
    sizes, carriers = structure
    levels = structure.temporal_layers
    own_bps = [given.rates_bps[k] for k in carriers]
    spatial_bps = [sum(own_bps[:levels]), *own_bps[levels:]]
    worths_bps = worth_of_layers(sizes, spatial_bps)
    scores = dict(
        zip(carriers[levels - 1 :], map(given.content.score, sizes, worths_bps), strict=True)
    )
    total, score = 0.0, scores[carriers[levels - 1]]
    for layer, _ in enumerate(takewhile(bool, given.rates_bps)):
        score = scores.get(layer, score)
        total += given.viewers_of(layer) * score
    total -= OVERRUN_COST * sum(map(given.content.shortfall, sizes, spatial_bps))
    return total - FULL_SIZE_COST * structure.pixels / given.content.size.pixels


def _scaled(size: Size, scale: float) -> Size:
    scale = max(scale, _SHORTEST_SIDE / min(size))
    return Size(*(round(side * scale) & ~1 for side in size))
