"""An operator's request to move all traffic off a link or a switch."""

from typing import NamedTuple


class Drain(NamedTuple):
    """A drained link or switch. It is known by datapath ids, which outlast a restart."""

    name: str  # that it had when it was drained
    dpids: tuple[int, ...]  # the switch, or the switches at the link's ends
    ports: tuple[int, ...] = ()  # a link's port on each of those
    is_forced: bool = False  # It goes ahead even if a viewer then gets nothing.

    @property
    def is_of_a_link(self) -> bool:
        return bool(self.ports)

    def is_like(self, other: "Drain") -> bool:
        """Return whether both are of the same link or switch."""
        return (self.dpids, self.ports) == (other.dpids, other.ports)
