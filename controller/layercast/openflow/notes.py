"""Notes: flow entries that match no packet, in which the controller stores what it has learned.

A note stays on its switch. So whichever controller takes the switch over finds it, also after a
crash or on another machine.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from layercast.openflow import entries
from layercast.openflow.entries import Flow, ListedFlow, Match
from layercast.openflow.pipeline import DISCARD, MARK

_HIGHEST_VALUE = 2**48 - 1


class NotedValue(NamedTuple):
    """A note that has been read from a switch."""

    value: int
    flow: ListedFlow  # Its match says what the note is about.


def note(kind: int, about: Match, value: float) -> Flow:
    """Return a note of a whole number. An entry of higher priority drops all that it matches."""
    match = (*about, ("eth_src", min(round(value), _HIGHEST_VALUE)), ("eth_dst", MARK))
    return Flow(DISCARD, match, (), kind)


def meter_note(meter_id: int) -> Flow:
    """Return a note which shows that a meter is ours. It is deleted together with the meter."""
    return note(entries.METER_NOTE, (), meter_id)._replace(meter=meter_id)


def read_notes(kind: int, flows: Sequence[ListedFlow]) -> Iterator[NotedValue]:
    for flow in flows:
        if entries.kind_of(flow.cookie) == kind:
            yield NotedValue(int(flow.match["eth_src"].replace(":", ""), 16), flow)
