"""The counters that switches keep, and reading a few of them from within a task."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from layercast.openflow import messages
from layercast.openflow.entries import ANY, ListedFlow
from layercast.openflow.outbox import PROMPT_ANSWER_S, Outbox
from layercast.openflow.ports import SwitchPorts

_POLL_S = 0.05
_SUMMED = "received", "sent", "received_bytes", "sent_bytes"
UNSUPPORTED = 2**64 - 1  # A switch gives this value for a counter that it lacks.
FLOW_LAG_S = 0.6  # Open vSwitch brings a flow entry's counters up to date twice a second.


class PortCounts(NamedTuple):
    """A port's statistics."""

    number: int
    received: int  # packets
    sent: int
    received_bytes: int
    sent_bytes: int
    age_s: float  # by the switch's own clock, or 0 if it gives none


class MeterCounts(NamedTuple):
    """A meter's statistics. Open vSwitch keeps these up to date, unlike a flow entry's."""

    id: int
    packets: int  # that have entered
    byte_count: int
    age_s: float
    drops: int


class SwitchCounts(NamedTuple):
    """The counters of one switch at one moment."""

    dpid: int
    read_at: float
    position: int  # the outbox's, when they were asked for
    flows: Sequence[ListedFlow]
    meters: Mapping[int, MeterCounts]
    # Without ports, the reading has only the flow entries at which traffic enters the network.
    ports: Mapping[int, PortCounts]


def elapsed_s(
    before: PortCounts | MeterCounts, after: PortCounts | MeterCounts, own_s: float
) -> float:
    """Return the time between two readings by the switch's clock, if it has a fine one.

    `own_s` is that time by the controller's clock, which includes any delay of the answers.
    """
    is_fine = after.age_s > before.age_s and (after.age_s % 1 or before.age_s % 1)
    return after.age_s - before.age_s if is_fine else own_s


def port_request(ports: SwitchPorts, number: int) -> Callable[[int], bytes]:
    """Return the request for a port's statistics, which for a bond are those of all ports."""
    return partial(messages.port_statistics, port=ANY if number in ports.bond_of else number)


def by_port(ports: SwitchPorts, listed: Iterable[PortCounts]) -> dict[int, PortCounts]:
    """Return the statistics by the port's number. A bond has the sums of its members'."""
    found: dict[int, PortCounts] = {}
    for counts in listed:
        number = ports.bond_of.get(counts.number, counts.number)
        if other := found.get(number):
            sums = (getattr(other, name) + getattr(counts, name) for name in _SUMMED)
            counts = PortCounts._make((number, *(min(s, UNSUPPORTED) for s in sums), other.age_s))
        found[number] = counts
    return found


class Counter(NamedTuple):
    """One number that a switch keeps. The functions below name the kinds."""

    kind: str
    dpid: int
    key: int  # a cookie, or a port's number


def flow_matches(dpid: int, cookie: int) -> Counter:
    return Counter("flow", dpid, cookie)


def port_received(dpid: int, number: int) -> Counter:
    return Counter("received", dpid, number)


def responds(dpid: int) -> Counter:
    """Return a pretended counter, which has a value whenever the switch answers a barrier."""
    return Counter("barrier", dpid, 0)


Reading = dict[Counter, int]


def read(outbox: Outbox, counters: Iterable[Counter]) -> Generator[float, None, Reading]:
    """Ask for all the counters at once, and return those that the switches give promptly."""
    answers: dict[Counter, int | None] = {}

    def answered(counter: Counter, body: Any) -> None:
        answers[counter] = None if body is None else _value(outbox, counter, body)

    asked = [counter for counter in dict.fromkeys(counters) if counter.dpid in outbox.connected]
    for counter in asked:
        outbox.ask(counter.dpid, partial(_request, outbox, counter), partial(answered, counter))
    for _ in range(round(PROMPT_ANSWER_S / _POLL_S)):
        if len(answers) < len(asked):
            yield _POLL_S
    return {c: value for c, value in answers.items() if value is not None and value < UNSUPPORTED}


def _request(outbox: Outbox, counter: Counter, xid: int) -> bytes:
    match counter.kind:
        case "flow":
            return messages.list_flows(xid, counter.key, messages.EXACT_COOKIE)
        case "received":
            return port_request(outbox.ports[counter.dpid], counter.key)(xid)
    return messages.barrier(xid)


def _value(outbox: Outbox, counter: Counter, body: Any) -> int | None:
    match counter.kind:
        case "flow":  # an entry that the switch lacks has matched nothing
            return sum(flow.packet_count for flow in body)
        case "received":
            counts = by_port(outbox.ports[counter.dpid], body).get(counter.key)
            return counts.received if counts else None
    return 1
