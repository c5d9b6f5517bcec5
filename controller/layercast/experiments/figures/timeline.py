"""The timeline of a recording, drawn from its tables."""

import csv
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from layercast.experiments.figures.style import (
    COLOURS,
    GREY,
    INK,
    PAGE_WIDTH_IN,
    colour,
    legend,
    saved_figure,
)
from layercast.model.script import FAILS
from layercast.model.units import MEGABIT

Rows = Sequence[Mapping[str, str]]
Series = Mapping[tuple[str, ...], Rows]

MAX_RECEIVERS = len(COLOURS)
_TRUNK_COLOURS = INK, "#7b3294", "#8c510a", GREY  # that no receiver has
_ALARM = "#c1121f"
_MARKS = {
    "join": ("^", INK),
    "leave": ("v", GREY),
    "link fails": ("X", _ALARM),
    "link restored": ("o", "#1a7f37"),
}
_GAP_S = 1.0  # a receiver that has no row for longer has been away
_STEPS = {"drawstyle": "steps-pre", "linewidth": 0.9}  # A row has the time since the one before.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
_STRIP_IN, _LINKS_IN, _EVENT_IN = 0.62, 1.3, 0.15


def plot_timeline(folder: Path) -> None:
    """Draw a strip for each receiver, and below them the fullest other links and the events."""
    receivers = _series(folder / "receivers.csv", "session", "host")
    links = _series(folder / "links.csv", "from", "to", "id")
    events = _by_kind(_series(folder / "events.csv", "kind"))
    shown, into = _across_the_range(receivers), {ends[1]: rows for ends, rows in links.items()}
    hosts = list(dict.fromkeys(host for _, host in shown))
    heights_in = [*[_STRIP_IN] * len(shown), _LINKS_IN, _EVENT_IN * (1 + len(events))]
    with saved_figure(
        folder / "timeline.png", (PAGE_WIDTH_IN, sum(heights_in) + 1), 8, 220
    ) as figure:
        *strips, of_links, of_events = figure.subplots(
            len(heights_in), sharex=True, height_ratios=heights_in
        )
        has_several_sessions = len({session for session, _ in receivers}) > 1
        for axes, (session, host) in zip(strips, shown, strict=True):
            name = f"{host}\nin {session}" if has_several_sessions else host
            own_link = into.get(host, ())
            _draw_receiver(
                axes, name, receivers[session, host], own_link, colour(hosts.index(host))
            )
        watching = {host for _, host in receivers}
        _draw_links(
            of_links, {ends: rows for ends, rows in links.items() if ends[1] not in watching}
        )
        _draw_events(of_events, events)
        for axes in (*strips, of_links):
            for row in events.get("link fails", ()):
                axes.axvline(float(row["time_s"]), color=_ALARM, linewidth=0.4, alpha=0.5, zorder=0)
        if strips:
            _explain_strips(figure, strips[0], len(shown), len(receivers))
        figure.align_ylabels()


def _series(path: Path, *keys: str) -> Series:
    grouped: dict[tuple[str, ...], list[Mapping[str, str]]] = defaultdict(list)
    with open(path, newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            grouped[tuple(row[key] for key in keys)].append(row)
    return grouped


def _by_kind(events: Series) -> dict[str, Rows]:
    kinds: dict[str, list[Mapping[str, str]]] = defaultdict(list)
    for (kind,), rows in events.items():
        for row in rows:
            state = "fails" if row["description"].endswith(FAILS) else "restored"
            kinds[f"link {state}" if kind == "link" else kind].append(row)
    return dict(kinds)


def _across_the_range(receivers: Series) -> list[tuple[str, ...]]:
    """Return the fastest receiver, the slowest, and as many between them as can be drawn."""
    ranked = sorted(receivers, key=lambda key: -_column(receivers[key], "measured_bps").mean())
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), MAX_RECEIVERS))
    return [ranked[round(place)] for place in places]


def _column(rows: Rows, key: str) -> Any:
    return np.array([float(row.get(key) or "nan") for row in rows])


def _curve(rows: Rows, values: Any) -> tuple[Any, Any]:
    """Return the rows' times and these values, broken where rows are missing."""
    times = _column(rows, "time_s")
    gaps = np.flatnonzero(np.diff(times) > _GAP_S) + 1
    return np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)


def _rates(rows: Rows, key: str) -> tuple[Any, Any]:
    return _curve(rows, _column(rows, key) / MEGABIT)


def _draw_receiver(axes: Any, name: str, rows: Rows, own_link: Rows, hue: str) -> None:
    times, received = _rates(rows, "measured_bps")
    loss = np.minimum(_column(rows, "loss"), 0.99)
    _, lost = _curve(rows, _column(rows, "measured_bps") / MEGABIT * loss / (1 - loss))
    axes.fill_between(times, received, step="pre", color=hue, alpha=0.3, linewidth=0)
    axes.fill_between(times, received, received + lost, step="pre", color=_ALARM, linewidth=0)
    axes.plot(times, received, color=hue, **_STEPS)
    axes.plot(*_rates(rows, "planned_bps"), "--", color=INK, **_STEPS | {"linewidth": 0.5})
    axes.plot(*_rates(own_link, "capacity_bps"), ":", color=hue, **_STEPS)
    dark = _column(rows, "time_s")[_column(rows, "no_picture_s") > 0]
    axes.plot(dark, 0 * dark, "|", color=_ALARM, markersize=5, clip_on=False, zorder=5)
    most = max(_column(rows, key).max() for key in ("measured_bps", "planned_bps")) / MEGABIT
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.6 * most) or 1)  # not a far capacity
    axes.locator_params(axis="y", nbins=2)
    axes.annotate(name, (1.01, 0.5), xycoords="axes fraction", va="center", parse_math=False)


def _explain_strips(figure: Any, first: Any, shown: int, count: int) -> None:
    key = [
        *first.plot([], [], color=GREY, linewidth=4, alpha=0.6, label="received"),
        *first.plot([], [], color=_ALARM, linewidth=4, label="lost"),
        *first.plot([], [], "--", color=INK, linewidth=0.5, label="planned"),
        *first.plot([], [], ":", color=GREY, label="its link's capacity"),
        *first.plot([], [], "|", color=_ALARM, label="no picture"),
    ]
    legend(figure, key, loc="outside upper center", ncols=len(key))
    which = "each receiver" if shown == count else f"{shown} of {count} receivers, fast to slow"
    first.set_title(f"Mb/s at {which}")


def _draw_links(axes: Any, links: Series) -> None:
    """Draw the loaded links whose capacity changes, and then the fullest others."""

    def interest(rows: Rows) -> tuple[bool, float, float]:
        load, capacity = _column(rows, "measured_bps"), _column(rows, "capacity_bps")
        is_limited = bool(np.all(capacity > 0))
        changes = is_limited and np.ptp(capacity) > 0 and _column(rows, "planned_bps").any()
        return bool(changes), load.sum() / capacity.sum() if is_limited else 0.0, load.sum()

    handles, most = [], 0.0
    ranked = sorted(links, key=lambda ends: interest(links[ends]), reverse=True)
    for index, (ends, hue) in enumerate(zip(ranked, _TRUNK_COLOURS, strict=False)):
        # Each line is thinner than the one before, so that equal loads all show.
        style = _STEPS | {"color": hue, "linewidth": 2.0 - 0.45 * index}
        times, load = _rates(links[ends], "measured_bps")
        handles += axes.plot(times, load, label=f"{ends[0]} → {ends[1]}", **style)
        axes.plot(*_rates(links[ends], "capacity_bps"), ":", **style | _STEPS)
        most = max(most, np.nanmax(load))
    axes.set_ylim(0, min(axes.get_ylim()[1], 2 * most) or 1)
    axes.set_title("Mb/s on the fullest other links")
    legend(axes, handles, **_BESIDE)


def _draw_events(axes: Any, events: Mapping[str, Rows]) -> None:
    for place, (kind, rows) in enumerate(events.items()):
        marker, hue = _MARKS.get(kind, ("|", INK))
        times = _column(rows, "time_s")
        axes.plot(times, [place] * len(rows), marker, color=hue, markersize=4, markeredgewidth=0.6)
    axes.set_yticks(range(len(events)), list(events))
    axes.set(xlabel="time (s)", ylim=(max(1, len(events)) - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
