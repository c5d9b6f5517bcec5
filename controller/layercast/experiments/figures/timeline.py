"""The timeline of a lab's recording, drawn from its tables."""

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
from layercast.model.units import MEGABIT

Rows = Sequence[Mapping[str, str]]

MAX_RECEIVERS, MAX_LINKS = len(COLOURS), 4
_GAP_S = 1.0  # a receiver that has no row for longer has been away
_STEPS = {"drawstyle": "steps-mid", "linewidth": 0.8}
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


def plot_timeline(folder: Path) -> None:
    """Draw the receivers' rates and loss, the links that matter most, and the events."""
    receivers = _series(folder / "receivers.csv", "session", "host")
    links = _series(folder / "links.csv", "from", "to", "id")
    events = _series(folder / "events.csv", "kind")
    has_several_sessions = len({session for session, _ in receivers}) > 1
    named = {
        f"{host} in {session}" if has_several_sessions else host: rows
        for (session, host), rows in receivers.items()
    }
    with saved_figure(folder / "timeline.png", (PAGE_WIDTH_IN, 6.2), 8, 220) as figure:
        panels = figure.subplots(
            4, sharex=True, height_ratios=(3, 1.2, 2.4, 0.3 + 0.2 * len(events))
        )
        _draw_receivers(panels[0], panels[1], named)
        _draw_links(panels[2], links)
        for place, rows in enumerate(events.values()):
            panels[3].plot(_column(rows, "time_s"), [place] * len(rows), "|", color=INK)
        panels[3].set_yticks(range(len(events)), [kind for (kind,) in events])
        panels[3].set(xlabel="time (s)", ylim=(max(1, len(events)) - 0.4, -0.6))
        panels[3].tick_params(axis="y", length=0)
        for axes in panels[:3]:
            axes.set_ylim(0, max(axes.get_ylim()[1], 1 if axes is panels[1] else 0))
        figure.align_ylabels()


def _series(path: Path, *keys: str) -> dict[tuple[str, ...], list[Mapping[str, str]]]:
    grouped: dict[tuple[str, ...], list[Mapping[str, str]]] = defaultdict(list)
    with open(path, newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            grouped[tuple(row[key] for key in keys)].append(row)
    return grouped


def _column(rows: Rows, key: str) -> Any:
    return np.array([float(row[key] or "nan") for row in rows])


def _line(axes: Any, rows: Rows, key: str, unit: float, **style: Any) -> Any:
    times, values = _column(rows, "time_s"), _column(rows, key) / unit
    gaps = np.flatnonzero(np.diff(times) > _GAP_S) + 1
    return axes.plot(np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan), **style)[0]


def _draw_receivers(rates: Any, losses: Any, receivers: Mapping[str, Rows]) -> None:
    """Draw all in grey, and some from the whole range of rates in colour."""
    ranked = sorted(receivers, key=lambda name: -_column(receivers[name], "measured_bps").mean())
    steps = np.linspace(0, len(ranked) - 1, min(len(ranked), MAX_RECEIVERS)).round().astype(int)
    colours = {ranked[at]: colour(index) for index, at in enumerate(steps)}
    handles = []
    for name in ranked:
        rows, is_named = receivers[name], name in colours
        style = {"color": colours.get(name, "#d5dae0"), "linewidth": 1, "zorder": 2 + is_named}
        line = _line(rates, rows, "measured_bps", MEGABIT, label=name, **style)
        _line(losses, rows, "loss", 0.01, **style)
        if is_named:
            handles.append(line)
            _line(rates, rows, "planned_bps", MEGABIT, linestyle="--", **style | _STEPS)
    handles += rates.plot([], [], "--", color=GREY, linewidth=0.7, label="planned")
    legend(rates, handles, **_BESIDE)
    rates.set_ylabel("received (Mb/s)")
    losses.set_ylabel("loss (%)")


def _draw_links(axes: Any, links: Mapping[tuple[str, ...], Rows]) -> None:
    """Draw the loaded links whose capacity changes, and then the fullest others."""

    def interest(rows: Rows) -> tuple[bool, float, float]:
        load, capacity = _column(rows, "measured_bps"), _column(rows, "capacity_bps")
        is_limited = bool(np.all(capacity > 0))
        changes = is_limited and np.ptp(capacity) > 0 and _column(rows, "planned_bps").any()
        return bool(changes), load.sum() / capacity.sum() if is_limited else 0.0, load.sum()

    handles = []
    ranked = sorted(links, key=lambda ends: interest(links[ends]), reverse=True)
    for index, ends in enumerate(ranked[:MAX_LINKS]):
        style = {"color": colour(index), "linewidth": 1, "zorder": 9 - index}
        label = f"{ends[0]} → {ends[1]}"
        handles.append(_line(axes, links[ends], "measured_bps", MEGABIT, label=label, **style))
        _line(axes, links[ends], "capacity_bps", MEGABIT, linestyle=":", **style | _STEPS)
    highest = max(
        (_column(links[ends], "measured_bps").max() for ends in ranked[:MAX_LINKS]), default=0
    )
    axes.set_ylim(0, min(axes.get_ylim()[1], 2 * highest / MEGABIT) or 1)  # not a far capacity
    handles += axes.plot([], [], ":", color=GREY, linewidth=1, label="capacity")
    legend(axes, handles, **_BESIDE)
    axes.set_ylabel("link load (Mb/s)")
