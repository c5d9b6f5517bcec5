"""The modes of a session, which say how its layers combine into what one receiver gets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import inf
from typing import ClassVar, Literal

Selection = tuple[int, ...]  # the indices of the layers that one receiver gets, ascending

_MOST_SUBSETS = 64  # of layers that are not cumulative; of more, an even choice is considered


@dataclass(frozen=True)
class Mode:
    """Cumulative layers, each of which refines those below it. The other modes are subclasses."""

    name: ClassVar[Literal["layered", "replicated"]] = "layered"
    noun: ClassVar[str] = "layer"
    combines_layers: ClassVar[bool] = True  # A receiver may get several layers at once.
    needs_lower_layers: ClassVar[bool] = True  # A layer is of use only with all those below it.

    def received_bps(self, rates_bps: Iterable[float]) -> float:
        """Return the most that a receiver can get from layers with these rates."""
        return sum(rates_bps)

    def group_rates_bps(self, layer_rates_bps: Sequence[float]) -> list[float]:
        """Return the rate that the receivers in each group of the partition get."""
        return list(accumulate(layer_rates_bps))

    def layer_rates_bps(self, group_rates_bps: Sequence[float]) -> tuple[float, ...]:
        """Give layer k the difference between groups k and k - 1 (Yang, section 3.3)."""
        return tuple(high - low for low, high in pairwise([0.0, *group_rates_bps]))

    def budget_bps(self, sender_limit_bps: float) -> float:
        """Return the limit on the sum of the groups' rates. Groups that share layers have none."""
        return inf

    def selections(self, rates_bps: Sequence[float], offered: Selection) -> list[Selection]:
        """Return the sets of these layers that a receiver could get, from none to the fastest."""
        lowest = (offered[:count] for count in range(len(offered) + 1))
        return [layers for layers in lowest if layers == tuple(range(len(layers)))]

    def lacking(self, requested: Iterable[int], received: Selection) -> list[int]:
        """Return the requested layers that would raise the receiver's rate."""
        return [k for k in requested if k not in received]


class NonCumulative(Mode):
    """Layers are of use in any combination, as those of multiple description coding are."""

    needs_lower_layers = False

    def selections(self, rates_bps: Sequence[float], offered: Selection) -> list[Selection]:
        def rate_bps(layers: Selection) -> float:
            return sum(rates_bps[k] for k in layers)

        subsets: list[Selection] = [()]
        for k in offered:
            subsets = sorted([*subsets, *((*layers, k) for layers in subsets)], key=rate_bps)
            subsets = subsets[:: 1 + (len(subsets) > _MOST_SUBSETS)]
        lowest = (offered[:count] for count in range(len(offered) + 1))
        return sorted(dict.fromkeys([*lowest, *((k,) for k in offered), *subsets]), key=rate_bps)


class Replicated(Mode):
    """Each layer is a whole stream, and a receiver gets one of them."""

    name, noun = "replicated", "stream"
    combines_layers = needs_lower_layers = False

    def received_bps(self, rates_bps: Iterable[float]) -> float:
        return max(rates_bps, default=0)

    def group_rates_bps(self, layer_rates_bps: Sequence[float]) -> list[float]:
        return list(layer_rates_bps)

    def layer_rates_bps(self, group_rates_bps: Sequence[float]) -> tuple[float, ...]:
        return tuple(group_rates_bps)

    def budget_bps(self, sender_limit_bps: float) -> float:
        return sender_limit_bps

    def selections(self, rates_bps: Sequence[float], offered: Selection) -> list[Selection]:
        return [(), *((k,) for k in offered)]

    def lacking(self, requested: Iterable[int], received: Selection) -> list[int]:
        return [k for k in requested if k > max(received, default=-1)]


CUMULATIVE, NON_CUMULATIVE, REPLICATED = Mode(), NonCumulative(), Replicated()
