"""The generated picture, whose detail shows the resolution and whose motion the frame rate."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import count

import numpy as np

from layercast.model.errors import import_extra
from layercast.video.media import Media, Picture
from layercast.video.scaling import samples
from layercast.wire.video import Colour, Size

av = import_extra("av", "video")

SIZE = Size(960, 540)
FRAME_RATE = Fraction(30)
_COLOUR = Colour(matrix=1, range=1, primaries=1, transfer=1)  # BT.709
_STAR_RADIUS, _STAR_SPOKES, _STAR_STEPS = 200, 72, 24
_WHITE = 235


def generated() -> Media:
    return Media(_pictures(), FRAME_RATE)


def _pictures() -> Iterator[Picture]:
    """Yield a turning Siemens star and a circling ball, before a drifting, grainy backdrop.

    The star's spokes blur into grey the further out, the lower the resolution is. The grain cannot
    be predicted, so the picture can use any rate.
    """
    width, height = SIZE
    backdrop, stars = _backdrop(), _stars()
    on_star, ball = _disc(_STAR_RADIUS), _disc(12)
    random = np.random.default_rng(0)
    grain = random.integers(0, 7, (2 * height, width), np.uint8)
    for number in count():
        frame = av.VideoFrame(width, height, "yuv420p")
        luma, *chroma = map(samples, frame.planes)
        shift, row = 2 * number % width, random.integers(height)
        np.add(backdrop[0][:, shift : shift + width], grain[row : row + height], out=luma)
        for plane, wide in zip(chroma, backdrop[1:], strict=True):
            plane[:] = wide[:, shift // 2 : (shift + width) // 2]
        centre = height // 2, width // 2
        np.copyto(_around(luma, *centre, _STAR_RADIUS), stars[number % _STAR_STEPS], where=on_star)
        angle = np.pi * number / float(2 * FRAME_RATE)
        at = int(centre[0] + 50 * np.sin(angle)), int(centre[1] + 100 * np.cos(angle))
        _around(luma, *at, 12)[ball] = _WHITE
        yield Picture(float(number / FRAME_RATE), frame, SIZE, _COLOUR)


def _backdrop() -> list[np.ndarray]:
    """Return the three planes of a picture of twice the width, whose halves are the same."""
    width, height = SIZE
    y, x = np.mgrid[:height, : 2 * width].astype(np.float32)
    turns = x / width
    wave = np.sin(2 * np.pi * turns) * np.cos(y / 140) + np.sin(4 * np.pi * (turns + y / 800)) / 2
    luma = 104 + 30 * wave + 24 * ((x % 20 < 1) | (y % 20 < 1))
    blue = 160 - 16 * wave[::2, ::2]
    red = 104 + 20 * np.roll(wave, width // 4, axis=1)[::2, ::2]
    return [plane.astype(np.uint8) for plane in (luma, blue, red)]


def _stars() -> list[np.ndarray]:
    """Return the star at each step of turning by one spoke."""
    y, x = np.mgrid[-_STAR_RADIUS:_STAR_RADIUS, -_STAR_RADIUS:_STAR_RADIUS] + 0.5
    phase = _STAR_SPOKES * np.arctan2(y, x)
    # Spokes that are narrower than a pixel would only alias.
    contrast = 90 * np.clip(np.hypot(y, x) * 2 * np.pi / _STAR_SPOKES - 1.5, 0, 1)
    turns = (2 * np.pi * step / _STAR_STEPS for step in range(_STAR_STEPS))
    return [(120 + contrast * np.sin(phase - turn)).astype(np.uint8) for turn in turns]


def _disc(radius: int) -> np.ndarray:
    return np.hypot(*np.mgrid[-radius:radius, -radius:radius] + 0.5) <= radius


def _around(plane: np.ndarray, row: int, column: int, radius: int) -> np.ndarray:
    return plane[row - radius : row + radius, column - radius : column + radius]
