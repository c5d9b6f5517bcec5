"""Checking the text by which a policy or a request names a host."""

import re
from ipaddress import IPv6Address, ip_address

from layercast.formats.text import suggestion
from layercast.model.names import canonical, is_address
from layercast.model.network import Topology

# Dotted numbers, or hexadecimal ones between colons, perhaps with a port or a prefix length
_LIKE_AN_ADDRESS = re.compile(r"(\d+(\.\d*){2,}|\[?[\da-f]*(:\w*){2,}[\d.]*\]?)([:/]\d+)?", re.I)


def check_host(text: str, topology: Topology | None) -> None:
    """Raise a ValueError unless the text could name a host.

    >>> check_host("239.1.1.1", None)
    Traceback (most recent call last):
    ValueError: 239.1.1.1 is a multicast address, and not a host's
    """
    if topology and text in topology.network.host_set:
        return
    if is_address(text):
        _check_address(text)
    elif _LIKE_AN_ADDRESS.fullmatch(text):
        raise ValueError(f"'{text}' is not a valid address; write it like 10.0.0.1 or 2001:db8::1")
    elif topology:
        hint = suggestion(text, topology.network.hosts)
        raise ValueError(f"the topology has no host '{text}'{hint}")


def _check_address(text: str) -> None:
    """Raise a ValueError if no packet could come from this address."""
    address = ip_address(text)
    if address.is_multicast:
        raise ValueError(f"{text} is a multicast address, and not a host's")
    if address.is_unspecified or text == "255.255.255.255":
        raise ValueError(f"{text} is not the address of one host")
    if isinstance(address, IPv6Address) and address.scope_id:
        raise ValueError(f"packets carry no zone; write {text.partition('%')[0]}")
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        raise ValueError(f"packets carry no IPv4-mapped address; write {address.ipv4_mapped}")


def host_identity(text: str, topology: Topology | None) -> str:
    """Return a text that is the same for a host's name and for each spelling of its address."""
    return (topology and topology.host_named(text)) or canonical(text)
