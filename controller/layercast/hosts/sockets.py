"""Multicast sockets that are bound to one interface, and so need no route."""

import fcntl
import socket
import struct
import sys
from contextlib import suppress

from layercast.model.errors import InputError, LayercastError

TTL = 16
_BUFFER_BYTES = 4 * 2**20
_GET_ADDRESS = 0x8915  # SIOCGIFADDR
_FORCE_RECEIVE_BUFFER = 33  # SO_RCVBUFFORCE: lets root pass the system's limit


def find_interface(name: str | None) -> int:
    """Return the index of the named interface, or else of the best one for multicast.

    The best is the one that has the route for multicast, or else the first that has an address.
    """
    if sys.platform != "linux":
        raise LayercastError("send, receive and relay need Linux")
    if name:
        try:
            return socket.if_nametoindex(name)
        except OSError:
            known = ", ".join(listed for _, listed in socket.if_nameindex())
            raise InputError(f"--interface: no interface '{name}'; there are {known}") from None
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        routed = None
        with suppress(OSError):
            probe.connect(("239.0.0.1", 9))  # only looks the route up
            routed = socket.inet_aton(probe.getsockname()[0])
        addresses = {}
        for index, listed in socket.if_nameindex():
            with suppress(OSError):
                reply = fcntl.ioctl(probe, _GET_ADDRESS, struct.pack("256s", listed.encode()))
                addresses[index] = reply[20:24]
    usable = [index for index, address in addresses.items() if address[0] != 127]
    usable = usable or _ipv6_interfaces()
    if not usable:
        raise LayercastError(
            "this host has no interface with an address; name one with --interface"
        )
    return next((index for index in usable if addresses.get(index, b"") == routed), usable[0])


def _ipv6_interfaces() -> list[int]:
    """Return the interfaces that have an IPv6 address of global scope."""
    with suppress(OSError), open("/proc/net/if_inet6") as table:
        return [int(row[1], 16) for row in map(str.split, table) if row[3] == "00"]
    return []


def sending_socket(
    group: str, interface: int, port: int = 0, loop: bool = True, address: str = ""
) -> socket.socket:
    """Return a socket that sends to groups of the same family as `group`, from `address` if set."""
    if ":" in group:
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, TTL)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, loop)
    else:
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", interface))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, TTL)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, loop)
    if port:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        sock.bind((address, port, 0, interface) if ":" in address else (address, port))
    except OSError as error:
        sock.close()
        raise LayercastError(f"cannot send from {address or port}: {error.strerror}") from None
    return sock


def joined_socket(group: str, port: int, interface: int) -> socket.socket:
    """Return a socket that has joined one group, so that Linux's limit of 20 never applies."""
    family = socket.AF_INET6 if ":" in group else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    for option in (socket.SO_RCVBUF, _FORCE_RECEIVE_BUFFER):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    packed = socket.inet_pton(family, group)
    try:
        sock.bind((group, port))
        if family == socket.AF_INET6:
            sock.setsockopt(
                socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, packed + struct.pack("i", interface)
            )
        else:
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, packed + struct.pack("4xi", interface)
            )
    except OSError as error:
        raise LayercastError(f"cannot join {group} on port {port}: {error.strerror}") from None
    return sock
