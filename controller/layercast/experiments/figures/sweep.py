"""The figures of a sweep: lines against the varied key, bars, and the receivers' distributions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from math import ceil, isnan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from layercast.experiments.figures.style import GREY, PAGE_WIDTH_IN, colour, legend, saved_figure

_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
_FONT_SIZE, _DPI = 8, 300
_HIDING = 0.012  # Lines hide each other if they are closer than this part of a panel's height.
_SIDE_BY_SIDE_IN = 1.5 / 72


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval."""

    mean: float
    margin: float


class Look(NamedTuple):
    """A series' name, with the numbers of its colour, marker and dashes."""

    label: str
    hue: int | None  # The baseline has none, and is grey.
    marker: int
    dashes: int

    @property
    def style(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "color": GREY if self.hue is None else colour(self.hue),
            "marker": _MARKERS[self.marker % len(_MARKERS)],
            "linestyle": _DASHES[self.dashes % len(_DASHES)],
            "linewidth": 1,
        }


class Series(NamedTuple):
    """One line, or one bar in each panel."""

    look: Look
    places: list[float]  # on the axis; none if the series does not depend on the varied key
    estimates: Mapping[str, list[Estimate]]  # by the panel's title


class Axis(NamedTuple):
    """The varied key. If its values are not numbers, they are `names` at 0, 1, 2 and so on."""

    title: str
    places: list[float]
    names: list[str]


def plot_lines(axis: Axis, all_series: Sequence[Series], path: str | Path) -> None:
    titles = list(all_series[0].estimates)
    with _panels_above_a_legend(titles, [series.look for series in all_series], path) as panels:
        for title, axes in panels.items():
            heights = np.array([_heights(series, title, axis) for series in all_series])
            for index, (series, lift) in enumerate(zip(all_series, _lifts(heights), strict=True)):
                _draw(axes, axis, series, title, (index + 0.5) / len(all_series) - 0.5, lift)
            _label(axes, axis, title)


def plot_bars(all_series: Sequence[Series], path: str | Path) -> None:
    titles, styles = list(all_series[0].estimates), [series.look.style for series in all_series]
    labels, colours = ([style[key] for style in styles] for key in ("label", "color"))
    size_in = PAGE_WIDTH_IN, ceil(len(titles) / 3) * (0.6 + 0.17 * len(all_series))
    with saved_figure(path, size_in, _FONT_SIZE, _DPI) as figure:
        for title, axes in _panels(figure, titles).items():
            means, margins = zip(*(s.estimates[title][0] for s in all_series), strict=True)
            places, is_first = range(len(labels)), axes.get_subplotspec().is_first_col()
            axes.barh(places, means, xerr=margins, color=colours, error_kw={"linewidth": 0.8})
            for place, mean, margin in zip(places, means, margins, strict=True):
                text, end = ("n/a", 0) if isnan(mean) else (_rounded(mean), mean + margin)
                beside = {"xytext": (2, 0), "textcoords": "offset points", "va": "center"}
                axes.annotate(text, (end, place), fontsize=_FONT_SIZE - 1.5, **beside)
            axes.set(xlabel=title, ylim=(len(labels) - 0.4, -0.6))
            axes.set_yticks(places, labels if is_first else [""] * len(labels))
            axes.set_xlim(0, 1.14 * axes.dataLim.x1 if axes.dataLim.x1 > 0 else 1)
            axes.tick_params(axis="y", length=0)


def plot_distributions(
    samples: Sequence[tuple[Look, Mapping[str, Sequence[float]]]], path: str | Path
) -> None:
    """Draw for each sample the share of its values that are at most so large."""
    with _panels_above_a_legend(list(samples[0][1]), [look for look, _ in samples], path) as panels:
        for title, axes in panels.items():
            known = [
                [value for value in values[title] if not isnan(value)] for _, values in samples
            ]
            for index, ((look, _), values) in enumerate(zip(samples, known, strict=True)):
                # Each curve is thinner than the one before, so that none covers another.
                width = 2.2 - 1.4 * index / max(1, len(samples) - 1)
                axes.ecdf(values or [0], **look.style | {"marker": "", "linewidth": width})
            axes.set(xlabel=title, ylim=(0, 1.02))
            axes.grid(color="#e6e9ed", linewidth=0.5)
        next(iter(panels.values())).set_ylabel("share of the receivers")


def _panels(figure: Any, titles: Sequence[str]) -> dict[str, Any]:
    """Fill the figure with rows of up to three panels, as evenly as their number allows."""
    rows = np.array_split(np.arange(len(titles)), ceil(len(titles) / 3))
    panels = figure.subplot_mosaic([np.repeat(row, 6 // len(row)).tolist() for row in rows])
    return {title: panels[index] for index, title in enumerate(titles)}


@contextmanager
def _panels_above_a_legend(
    titles: Sequence[str], looks: Sequence[Look], path: str | Path
) -> Iterator[dict[str, Any]]:
    width_in = PAGE_WIDTH_IN / (2 if len(titles) == 1 else 1)
    longest = max(len(look.label) for look in looks)
    per_line = max(1, min(len(looks), int(width_in / (0.55 + 0.062 * longest))))
    height_in = 2.1 * ceil(len(titles) / 3) + 0.17 * ceil(len(looks) / per_line)
    with saved_figure(path, (width_in, height_in), _FONT_SIZE, _DPI) as figure:
        panels = _panels(figure, titles)
        yield panels
        labels = {look.label for look in looks}
        lines = [line for line in panels[titles[0]].lines if line.get_label() in labels]
        legend(figure, lines, loc="outside lower center", ncols=per_line, handlelength=2.8)


def _heights(series: Series, title: str, axis: Axis) -> list[float]:
    """Return the series' mean at each place of the axis."""
    means = [mean for mean, _ in series.estimates[title]]
    at = dict(zip(series.places, means, strict=False))
    return [at.get(place, np.nan) if at else means[0] for place in sorted(axis.places)]


def _lifts(heights: Any) -> list[int]:
    """Return by how many places each line moves up, to run beside those that it would hide."""
    lifts: list[int] = []
    for line in heights:
        is_close = abs(heights[: len(lifts)] - line) <= _HIDING * np.nan_to_num(heights).max()
        hides = (is_close[:, 1:] & is_close[:, :-1]).any(axis=1)
        taken = {lift for lift, is_hidden in zip(lifts, hides, strict=True) if is_hidden}
        lifts.append(min(set(range(len(lifts) + 1)) - taken))
    return lifts


def _draw(axes: Any, axis: Axis, series: Series, title: str, shift: float, lift: int) -> None:
    """Draw a series, moved sideways and up by a little, so that equal results all show."""
    from matplotlib.transforms import ScaledTranslation

    means, margins = zip(*series.estimates[title], strict=True)
    style, places = series.look.style, series.places
    room = 0.6 if axis.names else 0.03 * (max(axis.places) - min(axis.places))
    if places:
        places = [place + room * shift for place in places]
        bars = {"fmt": "none", "ecolor": style["color"], "elinewidth": 0.7, "capsize": 1.5}
        axes.errorbar(places, means, margins, **bars)
        style |= {"linestyle": "none"} if axis.names else {}
        axes.plot(places, means, style["marker"], markersize=3.5, color=style["color"], zorder=3)
        (line,) = axes.plot(places, means, markersize=3.5, markevery=[], **style)
    else:
        low, high = means[0] - margins[0], means[0] + margins[0]
        axes.axhspan(low, high, color=style["color"], alpha=0.15, linewidth=0)
        line = axes.axhline(means[0], **style | {"marker": ""})
    if lift:  # The markers stay at their true heights.
        up = ScaledTranslation(0, lift * _SIDE_BY_SIDE_IN, axes.figure.dpi_scale_trans)
        line.set(transform=line.get_transform() + up, clip_on=False)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.0f}" if number >= 100 else f"{round(number, 3):.3g}"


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
