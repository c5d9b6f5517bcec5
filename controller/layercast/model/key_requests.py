"""How many key frames one host may ask for, since each softens the picture for all viewers."""

from collections.abc import Hashable

from layercast.model.token_bucket import TokenBucket

AT_ONCE, PER_S = 3, 0.1
MAX_HOSTS = 65_536


class KeyRequests:
    """Grants each host a few key frames, and then one in ten seconds."""

    def __init__(self) -> None:
        self._buckets: dict[Hashable, TokenBucket] = {}  # the least recently used first

    def grants(self, host: Hashable, now: float) -> bool:
        bucket = self._buckets[host] = self._buckets.pop(host, TokenBucket())
        if len(self._buckets) > MAX_HOSTS:
            del self._buckets[next(iter(self._buckets))]
        if is_granted := bucket.left(now, PER_S, AT_ONCE) >= 1:
            bucket.take(1)
        return is_granted

    def forget(self, host: Hashable) -> None:
        """Let a host start afresh."""
        self._buckets.pop(host, None)
