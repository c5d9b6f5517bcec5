"""Frames that make a host show which addresses it has, without disturbing any host.

An ARP probe from 0.0.0.0 would be simplest. But a host that is checking the same address before
using it takes another's probe for a conflict, and gives the address up (RFC 5227, section 2.1.1).
"""

import struct
from ipaddress import IPv6Network

from layercast.wire import frames
from layercast.wire.frames import BROADCAST_MAC, CONTROLLER_MAC, address_bytes, address_text
from layercast.wire.membership import MLD_QUERIER

ARP_SENDER = "169.254.0.76"  # no host may choose it (RFC 3927, section 2.1)

_ICMP = 1
_RARP, _REVERSE_REQUEST = 0x8035, 3  # RFC 903
_ECHO_REQUEST, _ECHO_REQUEST_V6, _NEIGHBOUR_SOLICITATION = 8, 128, 135
_ARP_REPLY, _NEIGHBOUR_ADVERTISEMENT = b"\0\2", bytes([136])


def searches(address: str) -> list[bytes]:
    """Return frames for all hosts, which the one that has the address answers.

    A host that filters by the reverse path and has no default route ignores ARP from outside its
    subnet. A ping that seems to come from a neighbour makes it ask for that neighbour instead.
    """
    if ":" in address:
        return [_solicitation(address)]
    return [_arp_request(address, ARP_SENDER, CONTROLLER_MAC, BROADCAST_MAC), _ping(address)]


def checks(address: str, mac: bytes) -> list[bytes]:
    """Return frames for one host, which it answers if it still has the address."""
    if ":" in address:
        return [mac + _solicitation(address)[6:]]
    # A probe in the host's own name is no conflict, and passes any reverse-path filter.
    senders = (ARP_SENDER, CONTROLLER_MAC), ("0.0.0.0", mac)
    return [_arp_request(address, *sender, mac) for sender in senders]


def timing_request(address: str, mac: bytes) -> bytes:
    """Return one frame that an established host answers once, whatever its routes are."""
    if ":" in address:
        return checks(address, mac)[0]
    return _arp_request(address, "0.0.0.0", CONTROLLER_MAC, mac)


def prefix_checks(network: IPv6Network, mac: bytes) -> list[bytes]:
    """Return frames for one host, which it answers from its address in the network, if it has one.

    A host answers a ping from the address that shares the longest prefix with the sender's.
    """
    if network.num_addresses == 1:
        return checks(str(network.network_address), mac)
    sender = address_text(network.network_address.packed[:8] + address_bytes(MLD_QUERIER)[8:])
    return [_icmpv6(mac, sender, "ff02::1", struct.pack("!B7x", _ECHO_REQUEST_V6))]


def announcement(mac: bytes) -> bytes:
    """Return a broadcast in a host's name, from which switches learn and which hosts ignore."""
    body = struct.pack("!HHBBH", 1, frames.IPV4, 6, 4, _REVERSE_REQUEST) + (mac + bytes(4)) * 2
    return frames.ethernet(BROADCAST_MAC, _RARP, body, mac)


def is_answer(frame: frames.Frame) -> bool:
    """Return whether a frame is an ARP reply or a neighbour advertisement."""
    if frame.ethertype == frames.ARP:
        return frame.payload[6:8] == _ARP_REPLY
    return frame.protocol == frames.ICMPV6 and frame.payload[:1] == _NEIGHBOUR_ADVERTISEMENT


def _arp_request(address: str, sender: str, sender_mac: bytes, to_mac: bytes) -> bytes:
    head = struct.pack("!HHBBH", 1, frames.IPV4, 6, 4, 1)
    body = head + sender_mac + address_bytes(sender) + bytes(6) + address_bytes(address)
    return frames.ethernet(to_mac, frames.ARP, body)


def _ping(address: str) -> bytes:
    *prefix, last = address_bytes(address)
    # One of the two middle addresses of a block of four is in any subnet, and is never a broadcast.
    neighbour = address_text(bytes((*prefix, last & ~3 | (2 if last & 1 else 1))))
    echo = frames.with_checksum(struct.pack("!B7x", _ECHO_REQUEST), 2)
    packet = frames.ipv4(address, _ICMP, echo, source=neighbour)
    return frames.ethernet(BROADCAST_MAC, frames.IPV4, packet)


def _solicitation(address: str) -> bytes:
    """Return a neighbour solicitation, which duplicate address detection ignores (RFC 4862)."""
    target = address_bytes(address)
    group = address_text(address_bytes("ff02::1:ff00:0")[:13] + target[13:])
    body = struct.pack("!B7x", _NEIGHBOUR_SOLICITATION) + target + b"\1\1" + CONTROLLER_MAC
    return _icmpv6(frames.multicast_mac(group), MLD_QUERIER, group, body)


def _icmpv6(to_mac: bytes, source: str, destination: str, body: bytes) -> bytes:
    pseudo = frames.ipv6_pseudo_header(source, destination, frames.ICMPV6, len(body))
    header = struct.pack("!IHBB", 6 << 28, len(body), frames.ICMPV6, 255) + pseudo[:32]
    return frames.ethernet(to_mac, frames.IPV6, header + frames.with_checksum(body, 2, pseudo))
