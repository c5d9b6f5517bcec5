"""The generated picture, whose detail shows the resolution and whose motion the frame rate."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import count

import numpy as np

from layercast.hosts.video.media import Media, Picture
from layercast.hosts.video.scaling import samples
from layercast.model.errors import import_extra
from layercast.wire.video import Colour, Size

av = import_extra("av", "video")

SIZE = Size(640, 360)  # small enough to be encoded and decoded in a lab on two cores
FRAME_RATE = Fraction(30)
_COLOUR = Colour(matrix=1, range=1, primaries=1, transfer=1)  # BT.709
_STAR_RADIUS, _STAR_SPOKES, _STAR_STEPS = 92, 72, 20
_BALL_RADIUS, _WHITE = 6, 235


def generated() -> Media:
    return Media(_pictures(), FRAME_RATE, is_test_card=True)


def _pictures() -> Iterator[Picture]:
    """Yield a turning Siemens star and a circling ball, before a backdrop with a fine grid.

    The lower the resolution is, the further out the star's spokes break up.
    """
    backdrop, stars = _backdrop(), _stars()
    on_star, ball = _disc(_STAR_RADIUS), _disc(_BALL_RADIUS)
    row, column = SIZE.height // 2, SIZE.width // 2
    for number in count():
        frame = av.VideoFrame(*SIZE, "yuv420p")
        for plane, still in zip(frame.planes, backdrop, strict=True):
            samples(plane)[:] = still
        luma, star = samples(frame.planes[0]), stars[number % _STAR_STEPS]
        np.copyto(_around(luma, row, column, _STAR_RADIUS), star, where=on_star)
        angle = np.pi * number / float(2 * FRAME_RATE)
        at = int(row + 30 * np.sin(angle)), int(column + 64 * np.cos(angle))
        _around(luma, *at, _BALL_RADIUS)[ball] = _WHITE
        yield Picture(float(number / FRAME_RATE), frame, SIZE, _COLOUR)


def _backdrop() -> list[np.ndarray]:
    """Return the three planes of the backdrop."""
    y, x = np.mgrid[: SIZE.height, : SIZE.width].astype(np.float32)
    turns = x / SIZE.width
    wave = np.sin(2 * np.pi * turns) * np.cos(y / 90) + np.sin(4 * np.pi * (turns + y / 530)) / 2
    luma = 104 + 30 * wave + 30 * ((x % 10 < 1) | (y % 10 < 1))
    blue = 160 - 16 * wave[::2, ::2]
    red = 104 + 20 * np.roll(wave, SIZE.width // 4, axis=1)[::2, ::2]
    return [plane.astype(np.uint8) for plane in (luma, blue, red)]


def _stars() -> list[np.ndarray]:
    """Return the star at each step of turning by one spoke."""
    y, x = np.mgrid[-_STAR_RADIUS:_STAR_RADIUS, -_STAR_RADIUS:_STAR_RADIUS] + 0.5
    phase = _STAR_SPOKES * np.arctan2(y, x)
    # Spokes that are about as narrow as a pixel would only alias.
    contrast = 90 * np.clip(np.hypot(y, x) * 2 * np.pi / _STAR_SPOKES - 2, 0, 1)
    turns = (2 * np.pi * step / _STAR_STEPS for step in range(_STAR_STEPS))
    return [(120 + contrast * np.sin(phase - turn)).astype(np.uint8) for turn in turns]


def _disc(radius: int) -> np.ndarray:
    return np.hypot(*np.mgrid[-radius:radius, -radius:radius] + 0.5) <= radius


def _around(plane: np.ndarray, row: int, column: int, radius: int) -> np.ndarray:
    return plane[row - radius : row + radius, column - radius : column + radius]
