"""Reading the rates of this machine's traffic shapers (HTB and TBF) over netlink.

pyroute2 is not used, because it decodes every attribute in Python. For a hundred shaped ports it
takes about twelve times as long as this module does. The shapers are polled more than once a
second, and all that time would be taken from the event thread.
"""

import socket
import struct
import sys
import time
from collections.abc import Iterator, Mapping

from layercast.control.events import Port, PortId

POLL_S = 0.8

# These numbers come from the kernel headers rtnetlink.h, if_link.h and pkt_sched.h.
_GET_LINK, _GET_QDISC, _GET_CLASS = 18, 38, 42
_DUMP, _ERROR, _DONE = 0x301, 2, 3
_TC = struct.Struct("=BxxxiIII")  # family, interface, handle, parent, info
_LINK = struct.Struct("=BxHiII")  # family, type, index, flags, change mask
_ADDRESS, _NAME = 1, 3
_KIND, _OPTIONS = 1, 2
_PARAMETERS, _HTB_INIT, _TBF_RATE64, _HTB_CEIL64 = 1, 2, 4, 7


class Shapers:
    """Reads the shapers of the switch ports on this machine, found by name and MAC address."""

    def __init__(self) -> None:
        self._ports: dict[tuple[str, str], PortId] = {}

    def add(self, dpid: int, port: Port) -> None:
        self._ports[port.name, port.mac] = PortId(dpid, port.number)

    def remove(self, port: Port) -> None:
        self._ports.pop((port.name, port.mac), None)

    def read(self, dpid: int | None = None) -> dict[PortId, float]:
        """Return the rate of each shaped port: on one switch, or by default on all."""
        if sys.platform != "linux" or not self._ports:
            return {}
        try:
            with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
                netlink.settimeout(1)
                found = ((index, self._ports.get(key)) for key, index in _interfaces(netlink))
                local = {index: at for index, at in found if at and dpid in (None, at.dpid)}
                rates_bps = _rates(netlink, local) if local else {}
                return {local[index]: rate_bps for index, rate_bps in rates_bps.items()}
        except (OSError, struct.error, KeyError):
            return {}

    def poll(self) -> Iterator[dict[PortId, float | None]]:
        """Yield the rates at intervals, forever. A port that loses its shaper gets None, once."""
        last: dict[PortId, float] = {}
        reported: dict[PortId, float] = {}
        while True:
            time.sleep(POLL_S)
            found = self.read()
            # A shaper that is being replaced is gone for a moment, so it must be missed twice.
            rates, last = last | found, found
            if rates or reported:
                yield dict.fromkeys(reported) | rates
            reported = rates


def _interfaces(netlink: socket.socket) -> Iterator[tuple[tuple[str, str], int]]:
    """Yield each network interface's name and MAC address, with its index."""
    for body in _dump(netlink, _GET_LINK, bytes(_LINK.size)):
        attributes = _attributes(body[_LINK.size :], enough={_ADDRESS, _NAME})
        name = attributes.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
        _, _, index, _, _ = _LINK.unpack_from(body)
        yield (name, attributes.get(_ADDRESS, b"").hex(":")), index


def _rates(netlink: socket.socket, interfaces: Mapping[int, object]) -> dict[int, float]:
    """Return the rate in b/s of each of these interfaces that has a shaper, by index."""
    rates: dict[int, float] = {}
    for body in _dump(netlink, _GET_QDISC, bytes(_TC.size)):
        _, index, handle, _, _ = _TC.unpack_from(body)
        attributes = _attributes(body[_TC.size :])
        kind, bytes_per_s = attributes[_KIND].rstrip(b"\0"), None
        if index in interfaces and kind == b"tbf":
            bytes_per_s = _rate(_attributes(attributes[_OPTIONS]), 8, _TBF_RATE64)
        elif index in interfaces and kind == b"htb":
            (default,) = struct.unpack_from("=I", _attributes(attributes[_OPTIONS])[_HTB_INIT], 8)
            for listed in _dump(netlink, _GET_CLASS, _TC.pack(0, index, 0, 0, 0)):
                if _TC.unpack_from(listed)[2] == handle | default:  # where unclassified packets go
                    options = _attributes(_attributes(listed[_TC.size :])[_OPTIONS])
                    bytes_per_s = _rate(options, 20, _HTB_CEIL64)
        if bytes_per_s:
            rates[index] = min(8.0 * bytes_per_s, rates.get(index, float("inf")))
    return rates


def _rate(options: Mapping[int, bytes], offset: int, wide: int) -> int:
    """Return the 64-bit attribute `wide` if there is one, or else the 32-bit rate at `offset`."""
    if wide in options:
        return struct.unpack("=Q", options[wide])[0]
    return struct.unpack_from("=I", options[_PARAMETERS], offset)[0]


def _dump(netlink: socket.socket, kind: int, request: bytes) -> list[bytes]:
    """Send a dump request, and return the bodies of all its replies."""
    netlink.send(struct.pack("=IHHII", 16 + len(request), kind, _DUMP, 0, 0) + request)
    bodies: list[bytes] = []
    while True:
        data, start = netlink.recv(65536), 0
        while start < len(data):
            length, reply = struct.unpack_from("=IH", data, start)
            if reply in (_DONE, _ERROR):
                return bodies
            bodies.append(data[start + 16 : start + length])
            start += length + -length % 4


def _attributes(data: bytes, enough: set[int] | None = None) -> dict[int, bytes]:
    """Return netlink attributes by type. Reading stops once all those in `enough` are found."""
    found: dict[int, bytes] = {}
    start = 0
    while start + 4 <= len(data) and not (enough and enough <= found.keys()):
        length, kind = struct.unpack_from("=HH", data, start)
        found[kind & 0x3FFF] = data[start + 4 : start + length]
        start += max(4, length + -length % 4)
    return found
