"""One host's source filter for one group (RFC 3376, section 6.2; RFC 3810, section 7.2)."""

from dataclasses import dataclass, field

from layercast.wire.membership import RecordType

MAX_SOURCES = 64  # beyond this many, the host is taken to want every source
_NO_SOURCES: frozenset[str] = frozenset()


@dataclass(slots=True)
class SourceFilter:
    """The sources that a host wants, with their timers. It is false if the host wants none."""

    included: dict[str, float] = field(default_factory=dict)  # each source with its expiry time
    excluded: frozenset[str] | None = None  # None in INCLUDE mode
    expires: float = 0.0  # the group timer, which ends EXCLUDE mode
    suppressible: bool = False  # the host speaks IGMPv1, IGMPv2 or MLDv1
    is_igmp_v1: bool = False
    has_overflowed: bool = False  # the host has named more sources than are kept

    def __bool__(self) -> bool:
        return bool(self.included) or self.excluded is not None

    def wants(self, source: str) -> bool:
        """Return whether the host wants this source. An empty one stands for any source."""
        if not source or source in self.included:
            return bool(self)
        return self.excluded is not None and source not in self.excluded

    def names(self, source: str) -> bool:
        """Return whether the host has asked for this very source, and not for any source."""
        return source in self.included or (self.has_overflowed and self.wants(source))

    def apply(self, change: RecordType, sources: tuple[str, ...], expires: float) -> bool:
        """Apply a group record (section 6.4), and return whether the wanted sources have changed.

        Each host is tracked explicitly, so its record takes effect at once, without a query.
        """
        if change is RecordType.IS_EXCLUDE and self._takes_every_source() and not sources:
            # This is the usual answer to a query, and only renews the timer.
            self.expires = expires
            return False
        before = set(self.included), self.excluded
        if change in (RecordType.IS_EXCLUDE, RecordType.TO_EXCLUDE):
            self.included, self.excluded, self.expires = {}, frozenset(sources), expires
            self.has_overflowed = False
        elif change == RecordType.TO_INCLUDE:
            self.included, self.excluded = dict.fromkeys(sources, expires), None
        elif change == RecordType.BLOCK:
            self.included = {s: at for s, at in self.included.items() if s not in sources}
            if self.excluded is not None:
                self.excluded = self.excluded.union(sources)
        else:
            self.included |= dict.fromkeys(sources, expires)
        if len(self.included) + len(self.excluded or ()) > MAX_SOURCES:
            self.has_overflowed |= self.excluded is None
            self.included, self.excluded, self.expires = {}, frozenset(), expires
        return before != (self.included.keys(), self.excluded)

    def _takes_every_source(self) -> bool:
        return self.excluded == _NO_SOURCES and not (self.included or self.has_overflowed)

    def expire_at(self, deadline: float) -> None:
        """Make the filter run out at the deadline, unless a report renews it before."""
        self.expires = min(self.expires, deadline)
        self.included = dict.fromkeys(self.included, deadline)

    def extend_to(self, deadline: float) -> None:
        """Keep the filter from running out before the deadline."""
        self.expires = max(self.expires, deadline)
        self.included = {source: max(at, deadline) for source, at in self.included.items()}

    def is_due(self, now: float) -> bool:
        """Return whether `expire` would drop anything."""
        has_group_expired = self.excluded is not None and self.expires <= now
        return has_group_expired or (bool(self.included) and min(self.included.values()) <= now)

    def expire(self, now: float) -> None:
        """Drop whatever has run out."""
        self.included = {source: at for source, at in self.included.items() if at > now}
        if self.expires <= now:
            self.excluded = None
