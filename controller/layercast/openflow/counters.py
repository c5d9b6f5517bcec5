"""Reading the switches' packet counters from within a task."""

from collections.abc import Generator, Iterable
from functools import partial
from typing import Any, NamedTuple

from layercast.openflow import messages
from layercast.openflow.outbox import PROMPT_ANSWER_S, Outbox

_POLL_S = 0.05
_UNSUPPORTED = 2**64 - 1


class PortPackets(NamedTuple):
    """A switch's answer to a request for one port's statistics."""

    received: int
    sent: int


class Counter(NamedTuple):
    """One number that a switch keeps. The functions below name the kinds."""

    kind: str
    dpid: int
    key: int  # a cookie, a port's number or a meter's id


def flow_matches(dpid: int, cookie: int) -> Counter:
    return Counter("flow", dpid, cookie)


def port_received(dpid: int, number: int) -> Counter:
    return Counter("received", dpid, number)


def port_sent(dpid: int, number: int) -> Counter:
    return Counter("sent", dpid, number)


def meter_drops(dpid: int, meter_id: int) -> Counter:
    return Counter("meter", dpid, meter_id)


def responds(dpid: int) -> Counter:
    """Return a pretended counter, which has a value whenever the switch answers a barrier."""
    return Counter("barrier", dpid, 0)


Reading = dict[Counter, int]


def read(outbox: Outbox, counters: Iterable[Counter]) -> Generator[float, None, Reading]:
    """Ask for all the counters at once, and return those that the switches give promptly."""
    answers: dict[Counter, int | None] = {}

    def answered(counter: Counter, body: Any) -> None:
        answers[counter] = None if body is None else _value(counter, body)

    asked = [counter for counter in dict.fromkeys(counters) if counter.dpid in outbox.connected]
    for counter in asked:
        outbox.ask(counter.dpid, partial(_request, counter), partial(answered, counter))
    for _ in range(round(PROMPT_ANSWER_S / _POLL_S)):
        if len(answers) < len(asked):
            yield _POLL_S
    return {c: value for c, value in answers.items() if value is not None and value < _UNSUPPORTED}


def _request(counter: Counter, xid: int) -> bytes:
    match counter.kind:
        case "flow":
            return messages.list_flows(xid, counter.key, messages.EXACT_COOKIE)
        case "received" | "sent":
            return messages.port_statistics(xid, counter.key)
        case "meter":
            return messages.meter_statistics(xid, counter.key)
    return messages.barrier(xid)


def _value(counter: Counter, body: Any) -> int | None:
    match counter.kind:
        case "flow":  # an entry that the switch lacks has matched nothing
            return sum(flow.packet_count for flow in body)
        case "received" | "sent":
            return getattr(body[0], counter.kind) if body else None
        case "meter":
            return body[0] if body else None
    return 1
