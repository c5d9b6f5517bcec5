"""Keeping a layer small once its pictures have not fitted its rate, for as long as that holds."""

from collections.abc import Iterable, Sequence
from math import inf

from layercast.model.token_bucket import TokenBucket

SHORTEST_S, LONGEST_S = 1.5, 60.0
EASED = 0.4  # A content whose complexity has fallen to this share is another scene.
SKIPPED_S, SKIPPED_SHARE = 0.8, 0.2  # So much video may be skipped at once, and in the long run.
_NEW_RUN_S = 0.2  # Each run of skipped pictures counts this much more, since stutter shows most.
_TAKING_EFFECT_S = 0.7


class Overruns:
    """Halves the rate from which an overrun layer's size is chosen.

    That ends when the layer's rate rises, when the content has become much easier, or after a
    minute. If it was too soon, the next discount lasts at least twice as long.
    """

    def __init__(self) -> None:
        self._noted_at_s = self._skipped_at_s = -inf
        self._skipped = TokenBucket()  # of seconds
        self._discounts: dict[int, float] = {}  # by layer
        self._hold_s, self._lifted_at_s = SHORTEST_S, -inf
        self._hardest_bps = 0.0  # the complexity since the latest overrun

    def discounted_bps(self, rates_bps: Iterable[float]) -> tuple[float, ...]:
        return tuple(rate * self._discounts.get(k, 1) for k, rate in enumerate(rates_bps))

    def note_skipped(self, layers: Iterable[int], time_s: float, lasts_s: float) -> None:
        """Note that a picture is skipped for these layers. A few are no harm, as at a slide."""
        cost_s = lasts_s + _NEW_RUN_S * (time_s > self._skipped_at_s + 1.5 * lasts_s)
        self._skipped_at_s = time_s
        if self._skipped.left(time_s, SKIPPED_SHARE, SKIPPED_S) >= cost_s:
            self._skipped.take(cost_s)
        else:
            self.note(layers, time_s)

    def note(self, layers: Iterable[int], time_s: float) -> None:
        if time_s < self._noted_at_s + _TAKING_EFFECT_S:
            return
        if not self._discounts:
            is_relapse = time_s < self._lifted_at_s + LONGEST_S
            self._hold_s = min(2 * self._hold_s, LONGEST_S) if is_relapse else SHORTEST_S
        self._noted_at_s, self._hardest_bps = time_s, 0.0
        self._discounts |= {layer: self._discounts.get(layer, 1) / 2 for layer in layers}

    def rates_changed(self, old_bps: Sequence[float], new_bps: Sequence[float]) -> None:
        for layer, (old, new) in enumerate(zip(old_bps, new_bps, strict=False)):
            if new > old:
                self._discounts.pop(layer, None)

    def content_changed(self, old_bps: float, new_bps: float) -> None:
        """Take a new measure of the complexity. A higher one explains part of an overrun."""
        if new_bps > old_bps:
            eased = {layer: d * new_bps / old_bps for layer, d in self._discounts.items()}
            self._discounts = {layer: d for layer, d in eased.items() if d < 1}

    def review(self, complexity_bps: float, time_s: float) -> None:
        """Take the complexity of the latest pictures."""
        age_s = time_s - self._noted_at_s
        if not self._discounts or age_s < SHORTEST_S:
            return  # The complexity is still that of the larger size.
        self._hardest_bps = max(self._hardest_bps, complexity_bps)
        has_eased = age_s >= self._hold_s and complexity_bps < EASED * self._hardest_bps
        if has_eased or age_s >= LONGEST_S:
            self._discounts, self._lifted_at_s = {}, time_s
