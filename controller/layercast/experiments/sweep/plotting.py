"""Arranging a sweep's rows as the axis and the series of a figure."""

from collections.abc import Mapping, Sequence
from math import isfinite, nan
from pathlib import Path
from typing import Any

from layercast.experiments.figures.sweep import Axis, Estimate, Series, plot_bars, plot_lines
from layercast.experiments.sweep.grid import BASELINE, METHOD_KEYS
from layercast.experiments.sweep.measures import MEASURES
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS, Key
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.units import MEGABIT

Row = Mapping[str, Any]

_PANELS = ("max_flow_share", "fairness", "mean_rate_bps", "cost", "delay_ms")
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
    if not panels:
        panels = (*_PANELS, "unserved" if any(row["unserved"] for row in rows) else "slowest_bps")
    keys = list(dict.fromkeys(("routing", "partition", "layers", *varied, "topology")))
    along = next(iter(varied), "topology" if len(_values(rows, "topology")) > 1 else None)
    others = [row for row in rows if not _is_baseline(row)] or rows
    differing = [key for key in keys if key != along and len(_values(others, key)) > 1]
    axis, places = _axis(along, _values(others, along)) if along else (None, {})
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        is_baseline = _is_baseline(row) and others is not rows
        named = [key for key in differing if not (is_baseline and key in METHOD_KEYS)]
        groups.setdefault((is_baseline, *((key, row[key]) for key in named)), []).append(row)
    all_series = []
    for (is_baseline, *pairs), group in groups.items():
        words = [_words(key, value) for key, value in pairs]
        if is_baseline:
            words.insert(0, "one rate")
        elif set(differing).isdisjoint(METHOD_KEYS):
            words[:0] = [group[0][key] for key in ("routing", "partition") if key != along]
        has_places = along is not None and not (is_baseline and along in METHOD_KEYS)
        if has_places:
            group.sort(key=lambda row: places[row[str(along)]])
        all_series.append(
            Series(
                ", ".join(words),
                () if is_baseline else _looks([_values(others, k).index(v) for k, v in pairs]),
                [places[row[str(along)]] for row in group] if has_places else [],
                {MEASURES[key].title: [_estimate(row, key) for row in group] for key in panels},
            )
        )
    if axis:
        plot_lines(axis, all_series, path)
    else:
        plot_bars(all_series, path)


def _is_baseline(row: Row) -> bool:
    return all(row[key] == getattr(BASELINE, key) for key in METHOD_KEYS)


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
    return value if key in METHOD_KEYS else f"{key.replace('_', ' ')} {value}"


def _looks(numbers: list[int]) -> tuple[int, ...]:
    """Give the colour to the first key that differs, the marker to the second, and dashes to more.

    With fewer keys, the last one takes the rest, so that lines also differ in black and white.
    """
    numbers = numbers or [0]
    return numbers[0], numbers[:2][-1], sum(numbers[2:]) if numbers[2:] else numbers[-1]


def _estimate(row: Row, key: str) -> Estimate:
    unit = MEASURES[key].unit
    mean = nan if row[key] is None else row[key]
    return Estimate(mean / unit, (row[f"{key}_ci"] or 0.0) / unit)
