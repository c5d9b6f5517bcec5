"""A token bucket, for limiting what one host may ask for."""


class TokenBucket:
    """Starts full. Its rate and its size are given with each use, since they follow the plan."""

    def __init__(self) -> None:
        self._taken = self._counted_at = 0.0

    def left(self, now: float, per_s: float, size: float) -> float:
        """Return the tokens that the bucket holds now."""
        self._taken = max(0.0, min(self._taken, size) - (now - self._counted_at) * per_s)
        self._counted_at = now
        return size - self._taken

    def take(self, tokens: float) -> None:
        """Take tokens out, just after `left`."""
        self._taken += tokens
