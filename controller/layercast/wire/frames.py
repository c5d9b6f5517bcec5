"""As much of Ethernet, ARP, IPv4, IPv6 and UDP as the controller needs.

The framework's packet library is not used, so that the control logic and the host agents run
without the framework. The tests compare this module with that library.
"""

import struct
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
VLAN_TAG, SERVICE_TAG = 0x8100, 0x88A8
IGMP, UDP, ICMPV6, PIM = 2, 17, 58, 103

CONTROLLER_MAC = bytes.fromhex("0e4c43000001")
BROADCAST_MAC = b"\xff" * 6
UNSPECIFIED = ("0.0.0.0", "::", "")
_VLAN_TAGS = VLAN_TAG.to_bytes(2), SERVICE_TAG.to_bytes(2)
_IPV6_EXTENSIONS = (0, 43, 60)
_FRAGMENT_BYTES = 1472


class Frame(NamedTuple):
    """The fields of a parsed Ethernet frame and of the IP or ARP packet in it."""

    destination_mac: bytes
    source_mac: bytes
    ethertype: int
    payload: bytes  # what follows the last header that is understood, without padding
    source: str = ""  # for ARP, the sender's address
    destination: str = ""  # for ARP, the address asked for
    protocol: int = -1
    vlan: int = 0  # the id in its outer tag; 0 if it has none


class Datagram(NamedTuple):
    """A UDP datagram."""

    source_port: int
    destination_port: int
    payload: bytes


def parse_frame(data: bytes) -> Frame | None:
    if data[12:14] not in _VLAN_TAGS:
        return _parse_untagged(data)
    frame = _parse_untagged(data[:12] + data[16:])
    return frame._replace(vlan=(data[14] & 15) << 8 | data[15]) if frame else None


def tagged(frame: bytes, vlan: int) -> bytes:
    """Return an untagged frame as it is sent in a VLAN. VLAN 0 stands for no tag."""
    return frame[:12] + _VLAN_TAGS[0] + vlan.to_bytes(2, "big") + frame[12:] if vlan else frame


def _parse_untagged(data: bytes) -> Frame | None:
    if len(data) < 14:
        return None
    macs, ethertype, body = (data[:6], data[6:12]), data[12] << 8 | data[13], data[14:]
    if ethertype == IPV4:
        if len(body) < 20 or body[0] >> 4 != 4:
            return None
        header, total = 4 * (body[0] & 15), body[2] << 8 | body[3]
        if not 20 <= header <= min(total, len(body)):
            return None
        later_fragment = body[6] & 0x1F or body[7]
        ends = address_text(body[12:16]), address_text(body[16:20])
        return Frame(*macs, ethertype, body[header:total], *ends, -1 if later_fragment else body[9])
    if ethertype == IPV6:
        if len(body) < 40 or body[0] >> 4 != 6:
            return None
        protocol, payload = body[6], body[40 : 40 + (body[4] << 8 | body[5])]
        while protocol in _IPV6_EXTENSIONS and len(payload) >= 8:
            protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
        ends = address_text(body[8:24]), address_text(body[24:40])
        return Frame(*macs, ethertype, payload, *ends, protocol)
    if ethertype == ARP and len(body) >= 28 and body[2:6] == b"\x08\x00\x06\x04":
        return Frame(*macs, ethertype, body, address_text(body[14:18]), address_text(body[24:28]))
    return Frame(*macs, ethertype, body)


def parse_udp(frame: Frame) -> Datagram | None:
    if frame.protocol != UDP or len(frame.payload) < 8:
        return None
    source_port, destination_port, length = struct.unpack_from("!HHH", frame.payload)
    return Datagram(source_port, destination_port, frame.payload[8:length])


def address_text(packed: bytes) -> str:
    if len(packed) == 4:
        return f"{packed[0]}.{packed[1]}.{packed[2]}.{packed[3]}"
    return str(IPv6Address(packed))


@lru_cache(maxsize=4096)
def address_bytes(text: str) -> bytes:
    return ip_address(text).packed


def is_routed_group(address: str) -> bool:
    """Return whether an address is a multicast group that reaches beyond the local link."""
    if not address:
        return False
    packed = address_bytes(address)
    if len(packed) == 4:
        return packed[0] >> 4 == 14 and packed[:3] != b"\xe0\x00\x00"
    return packed[0] == 0xFF and packed[1] & 15 > 2


def is_source_specific(group: str) -> bool:
    """Return whether a group is in 232/8 or ff3x::/32, where only named sources may be joined."""
    packed = address_bytes(group)
    if len(packed) == 4:
        return packed[0] == 232
    return packed[1] >> 4 == 3 and packed[2:4] == b"\0\0"


def is_group_mac(mac: bytes) -> bool:
    """Return whether a MAC address is a multicast or the broadcast address."""
    return bool(mac[0] & 1)


def multicast_mac(group: str) -> bytes:
    packed = address_bytes(group)
    if len(packed) == 4:
        return bytes((1, 0, 0x5E, packed[1] & 0x7F)) + packed[2:]
    return b"\x33\x33" + packed[12:]


def checksum(data: bytes) -> int:
    """Return the Internet checksum (RFC 1071). It is 0 over data with a correct checksum in it."""
    total = int.from_bytes(data + b"\0" * (len(data) % 2), "big")
    return 0xFFFF - (total % 0xFFFF or 0xFFFF * bool(total))


def with_checksum(data: bytes, offset: int, pseudo_header: bytes = b"") -> bytes:
    return data[:offset] + checksum(pseudo_header + data).to_bytes(2, "big") + data[offset + 2 :]


def ipv6_pseudo_header(source: str, destination: str, protocol: int, length: int) -> bytes:
    return address_bytes(source) + address_bytes(destination) + struct.pack("!II", length, protocol)


def ethernet(
    destination_mac: bytes, ethertype: int, payload: bytes, source_mac: bytes = CONTROLLER_MAC
) -> bytes:
    return (destination_mac + source_mac + ethertype.to_bytes(2, "big") + payload).ljust(60, b"\0")


def ipv4(
    destination: str,
    protocol: int,
    payload: bytes,
    options: bytes = b"",
    fragment: int = 0,
    source: str = "0.0.0.0",
) -> bytes:
    """Return an IPv4 packet. Hosts of any subnet accept one from 0.0.0.0 on link-local groups."""
    length = 20 + len(options)
    fields = 0x40 | length // 4, 0xC0, length + len(payload), fragment, 1, protocol, 0
    addresses = address_bytes(source) + address_bytes(destination)
    header = struct.pack("!BBHIBBH", *fields) + addresses + options
    return with_checksum(header, 10) + payload


def udp_to_host(mac: bytes, source_port: int, port: int, payload: bytes) -> list[bytes]:
    """Return the frames of a datagram for one host: to the all-hosts group, at the host's MAC."""
    datagram = struct.pack("!HHHH", source_port, port, 8 + len(payload), 0) + payload
    frames = []
    for start in range(0, len(datagram), _FRAGMENT_BYTES):
        more = start + _FRAGMENT_BYTES < len(datagram)
        fragment = checksum(payload) << 16 | more << 13 | start // 8
        piece = datagram[start : start + _FRAGMENT_BYTES]
        frames.append(ethernet(mac, IPV4, ipv4("224.0.0.1", UDP, piece, fragment=fragment)))
    return frames
