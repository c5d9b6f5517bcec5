"""A frame's header as a switch sees it, under the names and in the spelling of os-ken."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from layercast.openflow.entries import VLAN_PRESENT
from layercast.wire import frames

_TAG = frames.VLAN_TAG.to_bytes(2)
_IP_TYPES = frames.IPV4.to_bytes(2), frames.IPV6.to_bytes(2)


class Header(dict[str, Any]):
    """The fields that a switch matches and sets. A header is never changed, so it can be a key."""

    __slots__ = ("_hash",)

    def __init__(self, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self._hash = hash(frozenset(self.items()))

    def __hash__(self) -> int:  # type: ignore[override]
        return self._hash

    @property
    def destination(self) -> str:
        return self.get("ipv4_dst") or self.get("ipv6_dst", "")

    @property
    def vlan(self) -> int:
        return self["vlan_vid"] & 0xFFF


def header_of(frame: bytes) -> Header:
    type_at = 16 if frame[12:14] == _TAG else 12
    # No two probes are alike, but their Ethernet headers are.
    return _header_of(frame if frame[type_at : type_at + 2] in _IP_TYPES else frame[: type_at + 2])


@lru_cache(maxsize=4096)
def _header_of(frame: bytes) -> Header:
    plain = untagged(frame)
    fields: dict[str, Any] = {
        "eth_dst": frame[:6].hex(":"),
        "eth_src": frame[6:12].hex(":"),
        "eth_type": int.from_bytes(plain[12:14]),
        "vlan_vid": 0 if plain is frame else VLAN_PRESENT | int.from_bytes(frame[14:16]) & 0xFFF,
    }
    if plain[12:14] in _IP_TYPES and (parsed := frames.parse_frame(plain)):
        is_ipv4 = parsed.ethertype == frames.IPV4
        family = "ipv4" if is_ipv4 else "ipv6"
        fields |= {f"{family}_src": parsed.source, f"{family}_dst": parsed.destination}
        fields["ip_proto"] = parsed.protocol
        fields["ip_dscp"] = int.from_bytes(plain[14:16]) >> (2 if is_ipv4 else 6) & 63
        if datagram := frames.parse_udp(parsed):
            fields |= {"udp_src": datagram.source_port, "udp_dst": datagram.destination_port}
        elif parsed.protocol == frames.ICMPV6 and parsed.payload:
            fields["icmpv6_type"] = parsed.payload[0]
    return Header(fields)


def untagged(frame: bytes) -> bytes:
    return frame[:12] + frame[16:] if frame[12:14] == _TAG else frame


def rewritten(frame: bytes, header: Header) -> bytes:
    """Return the frame with the tag and the destinations that switches have given its header."""
    before = header_of(frame)
    if all(before.get(name) == header.get(name) for name in ("eth_dst", "vlan_vid", "ipv4_dst")):
        return frame
    frame = bytes.fromhex(header["eth_dst"].replace(":", "")) + untagged(frame)[6:]
    if before.get("ipv4_dst") != header.get("ipv4_dst"):
        address, end = frames.address_bytes(header["ipv4_dst"]), 14 + 4 * (frame[14] & 15)
        ip_header = frames.with_checksum(
            frame[14:24] + bytes(2) + frame[26:30] + address + frame[34:end], 10
        )
        frame = frame[:14] + ip_header + frame[end:]
    return frames.tagged(frame, header.vlan)
