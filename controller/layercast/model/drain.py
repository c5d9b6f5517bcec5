"""An operator's request to move all traffic off a link or a switch."""

from typing import NamedTuple


class Drain(NamedTuple):
    """A drained link or switch. It is known by datapath ids, which outlast a restart."""

    name: str
    dpids: tuple[int, ...]  # the switch, or the switches at the link's ends
    ports: tuple[int, ...] = ()  # a link's port on each of those
    is_forced: bool = False  # It goes ahead even if a viewer then gets nothing.

    @property
    def is_of_a_link(self) -> bool:
        return bool(self.ports)
