"""Arranging a sweep's rows as the axis and the series of a figure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import isfinite, nan
from pathlib import Path
from typing import Any

from layercast.experiments.figures.sweep import (
    Axis,
    Estimate,
    Look,
    Series,
    plot_bars,
    plot_distributions,
    plot_lines,
)
from layercast.experiments.sweep.grid import BASELINE, METHOD_KEYS
from layercast.experiments.sweep.measures import MEASURES
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS, Key
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.schemes import LEAST_COST, PLANNED, SINGLE
from layercast.model.units import MEGABIT

Row = Mapping[str, Any]

_PANELS = ("max_flow_share", "fairness", "mean_rate_bps", "cost", "delay_ms")
_PANELS_OVER_TIME = (
    *("quality", "useful_rate_bps", "no_picture_share"),
    *("loss", "rate_changes_per_min", "network_load_bps"),
)
_DISTRIBUTIONS = "mean_rate_bps", "quality"
_DISTRIBUTIONS_OVER_TIME = "useful_rate_bps", "quality", "no_picture_share"
_KEYS = "scheme", "routing", "partition", "layers"  # The first that differs gets the colour.
BASELINE_NAME = "one rate"
_NUMERIC_KEYS = {
    **POLICY_KEYS,
    **SESSION_KEYS,
    "receivers": Key("count", Value.number, ""),
    "sessions": Key("count", Value.number, ""),
    "default_capacity": Key("capacity_bps", Value.rate, ""),
    "default_delay": Key("delay_s", Value.time, ""),
}
_UNITS = {"bps": (" (Mb/s)", MEGABIT), "s": (" (ms)", 1e-3)}  # by the field's last word


def plot_sweep(
    rows: Sequence[Row], varied: Sequence[str], panels: Sequence[str], path: str | Path
) -> None:
    """Draw the measures against the first varied key, or else against the topology."""
    if not panels and "loss" in rows[0]:
        panels = _PANELS_OVER_TIME
    elif not panels:
        panels = (*_PANELS, "unserved" if any(row["unserved"] for row in rows) else "slowest_bps")
    keys = (key for key in varied if key != "scheme")
    along = next(keys, "topology" if len(_values(rows, "topology")) > 1 else None)
    on_axis = [row for row in rows if _depends_on(row, along, rows)]
    axis, places = _axis(along, _values(on_axis, along)) if along else (None, {})
    all_series: list[Series] = []
    for look, group in _series(rows, varied, along):
        at = []
        if along and _depends_on(group[0], along, rows):
            group.sort(key=lambda row: places[row[along]])
            at = [places[row[along]] for row in group]
        estimates = {MEASURES[key].title: [_estimate(row, key) for row in group] for key in panels}
        all_series.append(Series(look, at, estimates))
    if axis:
        plot_lines(axis, _with_one_baseline(all_series), path)
    else:
        plot_bars(all_series, path)


def plot_receivers(rows: Sequence[Row], varied: Sequence[str], path: str | Path) -> None:
    """Draw a curve for each case, from the rows of the receivers of all its runs."""
    keys = _DISTRIBUTIONS_OVER_TIME if "loss" in rows[0] else _DISTRIBUTIONS
    samples = [
        (look, {MEASURES[key].title: [_scaled(row, key) for row in group] for key in keys})
        for look, group in _series(rows, varied, None)
    ]
    plot_distributions(samples, path)


def _series(
    rows: Sequence[Row], varied: Sequence[str], along: str | None
) -> Iterator[tuple[Look, list[Row]]]:
    """Group the rows by all that differs between them, other than the axis, and name each group."""
    others = [row for row in rows if not _is_baseline(row)] or rows
    keys = [k for k in dict.fromkeys((*_KEYS, *varied, "topology")) if k in rows[0] and k != along]
    by_scheme: dict[str, list[Row]] = defaultdict(list)
    for row in others:
        by_scheme[row.get("scheme", "")].append(row)
    # A method that differs only from one scheme to the next needs no mention.
    named_in = {
        scheme: [key for key in keys if key == "scheme" or len(_values(own, key)) > 1]
        for scheme, own in by_scheme.items()
    }
    differing = [key for key in keys if any(key in named for named in named_in.values())]
    groups: dict[tuple, list[Row]] = defaultdict(list)
    for row in rows:
        is_baseline = _is_baseline(row) and others is not rows
        named = named_in[row.get("scheme", "")]
        pairs = ((key, row[key]) for key in named if not (is_baseline and key in METHOD_KEYS))
        groups[is_baseline, *pairs].append(row)
    for (is_baseline, *stated), group in groups.items():
        words = [_words(key, value) for key, value in stated]
        numbers = {key: _values(others, key).index(value) for key, value in stated}
        if is_baseline:
            words.insert(0, BASELINE_NAME)
        elif set(differing).isdisjoint(_KEYS):
            words[:0] = [group[0][key] for key in ("routing", "partition") if key != along]
        hue, marker, dashes = _looks([numbers.get(key, 0) for key in differing])
        yield Look(", ".join(words), None if is_baseline else hue, marker, dashes), group


def _depends_on(row: Row, key: str | None, rows: Sequence[Row]) -> bool:
    """Return whether the row has a place on the axis of this key, or holds for all its values."""
    if key not in METHOD_KEYS:
        return True
    if "scheme" in row:
        return row["scheme"] != SINGLE if key != "routing" else row[key] != LEAST_COST
    return not _is_baseline(row) or all(map(_is_baseline, rows))


def _with_one_baseline(all_series: list[Series]) -> list[Series]:
    """Draw the baseline once if the keys that tell its series apart make no difference to it."""
    first, *more = [series for series in all_series if series.look.hue is None] or all_series[:1]
    if more and all(series[1:] == first[1:] for series in more):
        one = first._replace(look=first.look._replace(label=BASELINE_NAME))
        return [one, *(series for series in all_series if series.look.hue is not None)]
    return all_series


def _is_baseline(row: Row) -> bool:
    return "scheme" not in row and all(row[key] == getattr(BASELINE, key) for key in METHOD_KEYS)


def _values(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _axis(key: str, values: list[Any]) -> tuple[Axis, dict[Any, float]]:
    """Return the axis of a key, and the place of each of its values."""
    title = key.replace("_", " ")
    field, read, _ = _NUMERIC_KEYS.get(key, Key("", Value.text, ""))
    try:
        numbers = [read(Value(str(value), "")) for value in values]
    except InputError:
        numbers = [None]
    if all(type(number) in (int, float) and isfinite(number) for number in numbers):
        unit, scale = _UNITS.get(field.rpartition("_")[2], ("", 1))
        places, names = [number / scale for number in numbers], []
    else:
        unit, places = "", list(map(float, range(len(values))))
        names = [_words(key, value) if key == "topology" else str(value) for value in values]
    return Axis(title + unit, places, names), dict(zip(values, places, strict=True))


def _words(key: str, value: Any) -> str:
    if key == "topology":
        return Path(value).name
    if key == "layers":
        return f"{value} layer{'s' * (value != 1)}"
    if key == "scheme":
        return "Layercast" if value == PLANNED else value
    return value if key in METHOD_KEYS else f"{key.replace('_', ' ')} {value}"


def _looks(numbers: list[int]) -> tuple[int, int, int]:
    """Give the colour to the first key that differs, the marker to the second, and dashes to more.

    With fewer keys, the last one takes the rest, so that lines also differ in black and white.
    """
    numbers = numbers or [0]
    return numbers[0], numbers[:2][-1], sum(numbers[2:]) if numbers[2:] else numbers[-1]


def _estimate(row: Row, key: str) -> Estimate:
    return Estimate(_scaled(row, key), (row[f"{key}_ci"] or 0.0) / MEASURES[key].unit)


def _scaled(row: Row, key: str) -> float:
    return nan if row[key] is None else row[key] / MEASURES[key].unit
