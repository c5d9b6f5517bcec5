"""For how long a layer has been of use to a viewer, which is while it arrives without a gap."""

from math import inf

RECOVERY_S = 0.1  # After any gap, a picture takes this long to be whole again.


class IntactTime:
    """Sums up the time for which one layer has arrived intact.

    >>> layer = IntactTime()
    >>> layer.resume(1.0), layer.interrupt(3.0), layer.resume(3.05), round(layer.total_s(4.0), 2)
    (None, None, None, 2.75)
    """

    def __init__(self) -> None:
        self._seconds, self._since, self._share = 0.0, inf, 1.0

    def resume(self, now: float, share: float = 1.0) -> None:
        """Note that the layer flows. With steady loss, only a `share` of the time is intact."""
        if self._since == inf:
            self._since = now + RECOVERY_S
        elif share != self._share:
            self._seconds, self._since = self.total_s(now), max(now, self._since)
        self._share = share

    def interrupt(self, at: float) -> None:
        self._seconds, self._since = self.total_s(at), inf

    def total_s(self, now: float) -> float:
        return self._seconds + self._share * max(0.0, now - self._since)
