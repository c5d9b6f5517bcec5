"""Decoded pictures and sound on one timeline, as the encoders take them."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from layercast.wire.video import Colour, Size


class Orientation(NamedTuple):
    """What must be done to a stored picture to stand it upright, in this order."""

    transposes: bool = False
    flips_columns: bool = False
    flips_rows: bool = False


class Picture(NamedTuple):
    """One of PyAV's video frames, with when and how it is to be shown."""

    time_s: float
    frame: Any
    size: Size  # upright, and in square pixels
    colour: Colour  # once it has been converted to yuv420p
    orientation: Orientation = Orientation()


class Sound(NamedTuple):
    """One of PyAV's audio frames, with when it is to be heard."""

    time_s: float
    frame: Any


class Media(NamedTuple):
    """An open input. Its items start at about 0 s, and its pictures' times only rise."""

    items: Iterator[Picture | Sound]
    frame_rate: Fraction  # nominal; the pictures' times may differ
    channels: int = 0  # 0 without sound, and at most 2
    is_live: bool = False
    is_test_card: bool = False  # it is there to show the layers' differences
