"""Names of hosts, switches and links, and addresses."""

from collections.abc import Container, Iterable
from ipaddress import ip_address
from typing import NamedTuple


class Scoped(NamedTuple):
    """An IP address within one VLAN. The same address in another VLAN has nothing to do with it."""

    address: str
    vlan: int = 0  # 0 for untagged frames

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.address


def is_address(text: str) -> bool:
    try:
        ip_address(text)
    except ValueError:
        return False
    return True


def unique_name(name: str, taken: Container[str]) -> str:
    """Return `name`, with a number added if it is taken.

    >>> unique_name("s1-s2", {"s1-s2"})
    's1-s2#2'
    """
    candidate, copy = name, 1
    while candidate in taken:
        copy += 1
        candidate = f"{name}#{copy}"
    return candidate


class UniqueNames:
    """Hands out names as `unique_name` does, in constant time however often one is asked for."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._copies = dict.fromkeys(taken, 1)  # of each name that is taken, the last number tried

    def take(self, name: str) -> str:
        candidate = name
        while candidate in self._copies:
            self._copies[name] += 1
            candidate = f"{name}#{self._copies[name]}"
        self._copies[candidate] = 1
        return candidate


def canonical(host: str) -> str:
    """Return a host's name as it is, or its address in the spelling that packets are read in."""
    return str(ip_address(host)) if is_address(host) else host
