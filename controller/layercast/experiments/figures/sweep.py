"""The figures of a sweep: measures against the varied key, or bars where nothing is varied."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

from layercast.experiments.figures.style import GREY, PAGE_WIDTH_IN, colour, legend, saved_figure

_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
_FONT_SIZE, _DPI = 8, 300


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval."""

    mean: float
    margin: float


class Series(NamedTuple):
    """One line. `looks` numbers its colour, marker and dashes, and is empty for the baseline."""

    label: str
    looks: tuple[int, ...]
    places: list[float]  # on the axis; none if the series does not depend on the varied key
    estimates: Mapping[str, list[Estimate]]  # by the panel's title


class Axis(NamedTuple):
    """The varied key. If its values are not numbers, they are `names` at 0, 1, 2 and so on."""

    title: str
    places: list[float]
    names: list[str]


def plot_lines(axis: Axis, all_series: Sequence[Series], path: str | Path) -> None:
    titles = list(all_series[0].estimates)
    columns = len(titles) if len(titles) <= 3 else 2 if len(titles) == 4 else 3
    rows, width_in = ceil(len(titles) / columns), PAGE_WIDTH_IN / (2 if columns == 1 else 1)
    longest = max(len(series.label) for series in all_series)
    per_line = max(1, min(len(all_series), int(width_in / (0.55 + 0.062 * longest))))
    height_in = 2.1 * rows + 0.17 * ceil(len(all_series) / per_line)
    with saved_figure(path, (width_in, height_in), _FONT_SIZE, _DPI) as figure:
        for number, title in enumerate(titles, 1):
            axes = figure.add_subplot(rows, columns, number)
            lines = [
                _draw(axes, axis, series, title, (index + 0.5) / len(all_series) - 0.5)
                for index, series in enumerate(all_series)
            ]
            _label(axes, axis, title)
        legend(figure, lines, loc="outside lower center", ncols=per_line, handlelength=2.8)


def plot_bars(all_series: Sequence[Series], path: str | Path) -> None:
    titles = list(all_series[0].estimates)
    columns = min(3, len(titles))
    rows, labels = ceil(len(titles) / columns), [series.label for series in all_series]
    colours = [colour(series.looks[0]) if series.looks else GREY for series in all_series]
    size_in = PAGE_WIDTH_IN, rows * (0.6 + 0.17 * len(all_series))
    with saved_figure(path, size_in, _FONT_SIZE, _DPI) as figure:
        for index, title in enumerate(titles):
            axes = figure.add_subplot(rows, columns, index + 1)
            means, margins = zip(*(s.estimates[title][0] for s in all_series), strict=True)
            places = range(len(labels))
            axes.barh(places, means, xerr=margins, color=colours, error_kw={"linewidth": 0.8})
            axes.set(xlabel=title, ylim=(len(labels) - 0.4, -0.6))
            axes.set_yticks(places, [""] * len(labels) if index % columns else labels)
            axes.set_xlim(left=0)
            axes.tick_params(axis="y", length=0)


def _draw(axes: Any, axis: Axis, series: Series, title: str, shift: float) -> Any:
    """Draw a series, moved sideways by a little, so that equal results do not hide each other."""
    means, margins = zip(*series.estimates[title], strict=True)
    style: dict[str, Any] = {"color": GREY, "marker": "x", "linestyle": ":"}
    if series.looks:
        hue, marker, dashes = series.looks
        style = {
            "color": colour(hue),
            "marker": _MARKERS[marker % len(_MARKERS)],
            "linestyle": _DASHES[dashes % len(_DASHES)],
        }
    if not series.places:
        low, high = means[0] - margins[0], means[0] + margins[0]
        axes.axhspan(low, high, color=style["color"], alpha=0.15, linewidth=0)
        return axes.axhline(means[0], label=series.label, linewidth=1, **style | {"marker": ""})
    room = 0.6 if axis.names else 0.03 * (max(axis.places) - min(axis.places))
    places = [place + room * shift for place in series.places]
    axes.errorbar(
        places, means, margins, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=1.5
    )
    style |= {"linestyle": "none"} if axis.names else {}
    return axes.plot(places, means, label=series.label, markersize=3.5, linewidth=1, **style)[0]


def _label(axes: Any, axis: Axis, title: str) -> None:
    axes.set(xlabel=axis.title, ylabel=title)
    axes.set_ylim(0, 1.04 * axes.get_ylim()[1] if axes.dataLim.y1 else 1)
    axes.grid(axis="y", color="#e6e9ed", linewidth=0.5)
    if axis.names:
        is_long = sum(map(len, axis.names)) > 26
        slant = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
        axes.set_xticks(axis.places, axis.names, **slant)
        axes.set_xlim(-0.5, len(axis.names) - 0.5)
    elif all(
        10 * (b - a) > max(axis.places) - min(axis.places) for a, b in pairwise(sorted(axis.places))
    ):
        axes.set_xticks(axis.places, [f"{place:g}" for place in axis.places])
    elif all(place.is_integer() for place in axis.places):
        axes.locator_params(axis="x", integer=True, nbins=6)
