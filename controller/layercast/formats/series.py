"""The entries of an events file that stand for many events: a trace, churn and failures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from pathlib import Path
from random import Random

from layercast.formats.quantities import rate_unit_bps
from layercast.formats.tables.trace import read_trace
from layercast.formats.tables.workbook import path_and_sheet
from layercast.formats.value import Value
from layercast.model.network import Arc
from layercast.model.script import CapacityChange, Join, Leave, LinkState

MAX_EVENTS = 1_000_000
OUTAGE_BPS = 10_000.0  # for a trace's rate of 0, which a shaper cannot have


def seconds(value: Value) -> float:
    """Return an event's time. A bare number is taken as seconds."""
    return value.number() if value.text()[-1].isdigit() else value.time()


def replay(
    at_s: float, arc: Arc, fields: Mapping[str, Value], folder: Path
) -> list[CapacityChange]:
    """Return a change of both directions' capacity for each sample in a part of a trace."""
    unit_bps = None
    if "unit" in fields and not (unit_bps := rate_unit_bps(fields["unit"].text())):
        raise fields["unit"].error("expected a unit such as kb/s or Mb/s")
    path = folder / fields["trace"].text()
    if not Path(path_and_sheet(str(path))[0]).is_file():
        raise fields["trace"].error(f"{path}: no such file")
    is_whole = fields.keys().isdisjoint(("skip", "for"))
    samples = read_trace(path, unit_bps, MAX_EVENTS if is_whole else None)
    skip_s = seconds(fields["skip"]) if "skip" in fields else 0.0
    end_s = skip_s + positive_seconds(fields["for"]) if "for" in fields else inf
    scale = fields["scale"].positive() if "scale" in fields else 1.0
    if skip_s > samples[-1].at_s:
        raise fields["skip"].error(f"the trace's last sample is at {samples[-1].at_s:g} s")
    # Of the samples up to the start, the last one applies.
    rates_bps = {max(time_s - skip_s, 0.0): rate for time_s, rate in samples if time_s < end_s}
    return [
        CapacityChange(
            round(at_s + time_s, 6),
            dict.fromkeys((arc, arc.reverse), max(rate_bps * scale, OUTAGE_BPS)),
        )
        for time_s, rate_bps in rates_bps.items()
    ]


def churn(joins: Sequence[Join], fields: Mapping[str, Value], seed: int) -> Iterator[Join | Leave]:
    """Let each host stay and be away in turn, for exponentially distributed times.

    Each starts as a member with the probability that it has of being one later, and has a
    generator of its own, so that adding a host changes nothing for the others.
    """
    span_s, stay_s, away_s = (positive_seconds(fields[key]) for key in ("for", "stay", "away"))
    if len(joins) * 2 * span_s / (stay_s + away_s) > MAX_EVENTS:
        raise fields["for"].error(f"would make more than {MAX_EVENTS:,} events")
    for join in joins:
        random = Random(f"{_seed(fields, seed)} {join.session} {join.host} {join.at_s}")
        is_member = random.random() < stay_s / (stay_s + away_s)
        elapsed_s = 0.0
        while elapsed_s < span_s:
            at_s = round(join.at_s + elapsed_s, 3)
            if is_member:
                yield replace(join, at_s=at_s)
            elif elapsed_s:
                yield Leave(at_s, join.host, join.session)
            elapsed_s += random.expovariate(1 / (stay_s if is_member else away_s))
            is_member = not is_member


def failures(
    at_s: float, arcs: Sequence[Arc], fields: Mapping[str, Value], seed: int
) -> Iterator[LinkState]:
    """Fail one of the working links now and then, and restore it later.

    The pauses and the outages are exponentially distributed. In the end, all links work again.
    """
    span_s, every_s, down_s = (positive_seconds(fields[key]) for key in ("for", "every", "down"))
    if 2 * span_s / every_s > MAX_EVENTS:
        raise fields["for"].error(f"would make more than {MAX_EVENTS:,} events")
    random, elapsed_s = Random(f"failures {_seed(fields, seed)} {at_s}"), 0.0
    back_at_s = dict.fromkeys(arcs, 0.0)
    while (elapsed_s := elapsed_s + random.expovariate(1 / every_s)) < span_s:
        if working := [arc for arc in arcs if back_at_s[arc] < elapsed_s]:
            arc = random.choice(working)
            back_at_s[arc] = min(elapsed_s + random.expovariate(1 / down_s), span_s)
            yield LinkState(round(at_s + elapsed_s, 3), arc, up=False)
            yield LinkState(round(at_s + back_at_s[arc], 3), arc, up=True)


def _seed(fields: Mapping[str, Value], usual: int) -> int:
    return fields["seed"].whole(0, 2**53) if "seed" in fields else usual


def positive_seconds(value: Value) -> float:
    if not (span_s := seconds(value)):
        raise value.error("must be above 0")
    return span_s
