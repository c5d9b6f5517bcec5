"""A receiver's requests for repair, as RTCP application packets (RFC 3550, section 6.7).

As in NORM (RFC 5740), a request says how many packets of a block are lacking, and not which.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

REPAIR_PORT = 7668  # the UDP source port by which switches tell a layer's repair packets from it
MAX_BLOCK_PACKETS = 64
MAX_ROWS = 190  # of one block
MAX_REQUESTS = 32  # in one packet
BURST_S = 0.25  # So much of a layer may be repaired at once, which covers a failed link's gap.
LEAST_BURST_BITS = 200e3

_HEADER = struct.Struct("!BBHI4s")  # version, packet type, length in words, SSRC and name
_VERSION, _APPLICATION, _NAME = 0x80, 204, b"LCRQ"
_REQUEST = struct.Struct("!BHIHHB")


class Request(NamedTuple):
    """What a receiver lacks between two starts of blocks that it knows of.

    If several blocks lie between them, it has nothing of any but the first.
    """

    layer: int
    run: int
    first: int  # the number of the first packet
    packets: int
    lacking: int
    seen_row: int  # the highest of the repair packets that it has, or 0


def request_port(data_port: int) -> int:
    """Return the UDP port that requests go to, which for an even port is RTCP's."""
    return data_port ^ 1 or 2


def burst_bits(layer_bps: float) -> float:
    return max(LEAST_BURST_BITS, BURST_S * layer_bps)


def build_requests(ssrc: int, requests: Sequence[Request]) -> bytes:
    body = b"".join(_REQUEST.pack(*r._replace(first=r.first % 2**32)) for r in requests)
    words = (_HEADER.size + len(body)) // 4 - 1
    return _HEADER.pack(_VERSION, _APPLICATION, words, ssrc, _NAME) + body


def parse_requests(datagram: bytes) -> list[Request]:
    """Return the requests in a datagram, of which anything else has none."""
    count, rest = divmod(len(datagram) - _HEADER.size, _REQUEST.size)
    if rest or not 0 < count <= MAX_REQUESTS:
        return []
    version, kind, _, _, name = _HEADER.unpack_from(datagram)
    if (version, kind, name) != (_VERSION, _APPLICATION, _NAME):
        return []
    return list(map(Request._make, _REQUEST.iter_unpack(datagram[_HEADER.size :])))
