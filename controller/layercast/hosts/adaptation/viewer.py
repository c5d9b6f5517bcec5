"""What an adaptation is given. docs/extending.md describes this to users, so its names stay."""

from collections.abc import Callable
from random import Random
from typing import Any, NamedTuple


class Viewer(NamedTuple):
    """One receiver, and what it has seen since its adaptation was last called."""

    seconds: float  # since it joined
    rates: tuple[float, ...]  # in b/s: what it is sent with one layer, with two, and so on
    layers: int  # that it has joined
    rate: float  # that has arrived, in b/s
    packets: int
    lost: int
    experiments: tuple[int, ...]  # the numbers of layers that other receivers have just risen to
    random: Random
    memory: dict[Any, Any]  # The adaptation may keep anything here, for this receiver.


Adaptation = Callable[[Viewer], int]  # returns the number of layers to have from now on
