"""A receiver's own view of how much it can take, for bottlenecks that the controller cannot see."""

from math import inf

from layercast.wire.train import MEASURABLE_BPS

WINDOW_S = 0.5
CONGESTED_WINDOWS = 8  # in a row: longer than the controller takes to notice unicast traffic
NOTICEABLE = 0.03  # of packets lost, or of a window by which the queue grew
MARGIN = 0.95
FIRST_CALM_S, LONGEST_CALM_S = 5.0, 120.0


class Bottleneck:
    def __init__(self) -> None:
        self.limit_bps = inf
        self._congested_bps: list[float] = []
        self._calm_s = FIRST_CALM_S
        self._look_again_at = self._raised_at = -inf
        self._ignore_until = 0.0

    def window(self, now: float, rate_bps: float, loss: float, queue_growth_s: float) -> None:
        """While a bottleneck overflows or its queue grows, what arrives is its rate."""
        if (
            now < self._ignore_until
            or not rate_bps
            or max(loss, queue_growth_s / WINDOW_S) < NOTICEABLE
        ):
            self._congested_bps = []
            return
        self._congested_bps.append(rate_bps)
        if len(self._congested_bps) == CONGESTED_WINDOWS:
            # If a train led here, trains do not see this bottleneck, and are long left unasked.
            misled = now - self._raised_at < 2 * FIRST_CALM_S
            self._calm_s = LONGEST_CALM_S if misled else FIRST_CALM_S
            self.limit_bps = MARGIN * sorted(self._congested_bps)[CONGESTED_WINDOWS // 2]
            self._look_again_at, self._ignore_until = now + self._calm_s, now + 3 * WINDOW_S

    def rates_changed(self) -> None:
        """The controller has acted, and what came before says nothing about the new rates."""
        self._congested_bps = []

    def wants_train(self, now: float) -> bool:
        if self.limit_bps == inf or now < self._look_again_at or self._congested_bps:
            return False
        self._calm_s = min(2 * self._calm_s, LONGEST_CALM_S)
        self._look_again_at = now + self._calm_s
        return True

    def train(self, now: float, rate_bps: float, first: bool) -> None:
        """Later trains only ever raise the limit, and only by a clear step."""
        limit_bps = MARGIN * rate_bps if 0 < rate_bps <= MEASURABLE_BPS else inf
        if first:
            self.limit_bps, self._look_again_at = limit_bps, now + self._calm_s
            self._raised_at = now if limit_bps == inf else -inf
        elif rate_bps and limit_bps > 1.15 * self.limit_bps:
            self.limit_bps, self._raised_at = limit_bps, now
        self._ignore_until = now + 2 * WINDOW_S  # the train itself has filled the queue
