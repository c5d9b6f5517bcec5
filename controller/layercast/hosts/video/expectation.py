"""The score that a content can be expected to get at a given size and rate, without encoding it.

The constants are fitted to VMAF scores of our VP9 encoder, on a cartoon, a lecture, slides and a
hand-held film. `layercast curve` measures what this only estimates.
"""

from math import exp, log, sqrt
from typing import NamedTuple

from layercast.model.curve import interpolated
from layercast.wire.video import Size

BEST_SCORE = 96.0
RATE_BY_PIXELS = 0.62  # At one quantizer, the rate grows with this power of the pixels.
# By the rate in units of the complexity, the share of the score that coding at full size leaves.
KEPT_SHARES = (
    (0.1, 0.0),
    (0.2, 0.32),
    (0.4, 0.615),
    (0.8, 0.79),
    (1.5, 0.893),
    (3.0, 0.958),
    (5.0, 0.983),
    (8.0, 0.996),
    (12.0, 1.0),
)
_USUAL_SIZE, _USUAL_COMPLEXITY_BPS = Size(1280, 720), 1e6
_COARSENESS_BY_SCALE = -0.6  # Enlarging a small picture enlarges its coding faults too.
# By the factor that the sides shrink by, the blur as a multiple of that at half the size.
_BLURS = (1.0, 0.0), (4 / 3, 0.38), (2.0, 1.0), (8 / 3, 2.3), (4.0, 5.0), (8.0, 16.0)
_CARRIED_SHARE, _CARRIED_BY_SCALE = 0.65, 0.77


class Content(NamedTuple):
    """What makes one video need more rate, or a larger size, than another."""

    size: Size  # the largest that is sent
    complexity_bps: float  # At this rate and that size, the score is about 80.
    detail: float = 0.145  # about the share of the score that is lost at half the size

    def score(self, size: Size, rate_bps: float) -> float:
        scale = sqrt(size.pixels / self.size.pixels)
        kept = interpolated(KEPT_SHARES, rate_bps / self.complexity_at_bps(size))
        sharpness = exp(-self.detail * interpolated(_BLURS, 1 / scale))
        return BEST_SCORE * sharpness * kept ** (scale**_COARSENESS_BY_SCALE)

    def shortfall(self, size: Size, rate_bps: float) -> float:
        """Return the logarithm of how far the rate is below what the coarsest quantizer takes."""
        return max(0.0, log(KEPT_SHARES[0][0] * self.complexity_at_bps(size) / rate_bps))

    def complexity_at_bps(self, size: Size) -> float:
        return self.complexity_bps * (size.pixels / self.size.pixels) ** RATE_BY_PIXELS


def usual_content(size: Size, frames_per_s: float) -> Content:
    """Return what is assumed of a video until it has been measured."""
    usual = Content(_USUAL_SIZE, _USUAL_COMPLEXITY_BPS * sqrt(frames_per_s / 30))
    return Content(size, usual.complexity_at_bps(size))


def worth_of_layers(sizes: tuple[Size, ...], rates: list[float]) -> list[float]:
    """Return for each spatial layer what a single layer would need to look as good.

    A layer gains from the one below it, and the more so the closer their sizes are.
    """
    worths = rates[:1]
    for below, size, rate in zip(sizes, sizes[1:], rates[1:], strict=False):
        carried = _CARRIED_SHARE * (below.height / size.height) ** _CARRIED_BY_SCALE
        worths.append(rate + carried * worths[-1])
    return worths
