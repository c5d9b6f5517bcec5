"""One host's source filter for one group (RFC 3376, section 6.2; RFC 3810, section 7.2)."""

from dataclasses import dataclass, field

from layercast.wire.membership import Change

MAX_SOURCES = 64  # beyond this many, the host is taken to want every source


@dataclass(slots=True)
class SourceFilter:
    """The sources that a host wants, with their timers. It is false if the host wants none."""

    included: dict[str, float] = field(default_factory=dict)  # each source with its expiry time
    excluded: frozenset[str] | None = None  # None in INCLUDE mode
    expires: float = 0.0  # the group timer, which ends EXCLUDE mode
    suppressible: bool = False  # the host speaks IGMPv1, IGMPv2 or MLDv1

    def __bool__(self) -> bool:
        return bool(self.included) or self.excluded is not None

    def wants(self, source: str) -> bool:
        """Return whether the host wants this source. An empty one stands for any source."""
        if not source or source in self.included:
            return bool(self)
        return self.excluded is not None and source not in self.excluded

    def apply(self, change: Change, sources: tuple[str, ...], expires: float) -> bool:
        """Apply a group record (section 6.4), and return whether the wanted sources have changed.

        Each host is tracked explicitly, so its record takes effect at once, without a query.
        """
        before = set(self.included), self.excluded
        if change in (Change.IS_EXCLUDE, Change.TO_EXCLUDE):
            self.included, self.excluded, self.expires = {}, frozenset(sources), expires
        elif change == Change.TO_INCLUDE:
            self.included, self.excluded = dict.fromkeys(sources, expires), None
        elif change == Change.BLOCK:
            self.included = {s: at for s, at in self.included.items() if s not in sources}
            if self.excluded is not None:
                self.excluded = self.excluded.union(sources)
        else:
            self.included |= dict.fromkeys(sources, expires)
        if len(self.included) + len(self.excluded or ()) > MAX_SOURCES:
            self.included, self.excluded, self.expires = {}, frozenset(), expires
        return before != (self.included.keys(), self.excluded)

    def expire_at(self, deadline: float) -> None:
        """Make the filter run out at the deadline, unless a report renews it before."""
        self.expires = min(self.expires, deadline)
        self.included = dict.fromkeys(self.included, deadline)

    def expire(self, now: float) -> bool:
        """Drop whatever has run out, and return whether anything had."""
        before = len(self.included), self.excluded
        if self.included:
            self.included = {source: at for source, at in self.included.items() if at > now}
        if self.expires <= now:
            self.excluded = None
        return before != (len(self.included), self.excluded)
