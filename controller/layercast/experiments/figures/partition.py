"""The figure of a partition: the receivers' rates, and those of their groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from layercast.experiments.figures.style import INK, colour, saved_figure
from layercast.experiments.partitioning import Partition


def plot_partition(rates: Sequence[float], chosen: Partition, unit: str, path: str) -> None:
    with saved_figure(path, (8, 4.5)) as figure:
        _draw(figure.subplots(), rates, chosen, unit)


def _draw(axes: Any, rates: Sequence[float], chosen: Partition, unit: str) -> None:
    ordered = np.sort(rates)
    shown = np.unique(np.linspace(0, len(ordered) - 1, 4000).astype(int))
    axes.stairs(
        ordered[shown],
        np.append(shown, len(ordered)),
        baseline=None,
        color=INK,
        linewidth=1.6,
        label="what each receiver could take",
        zorder=3,
    )
    start = chosen.unserved
    for index, (rate, size) in enumerate(zip(chosen.rates, chosen.sizes, strict=True)):
        label = f"group {index + 1}: {rate:.4g} {unit}".rstrip() + f", {size:,} receivers"
        axes.fill_between(
            [start, start + size], rate, color=colour(index), alpha=0.75, linewidth=0, label=label
        )
        start += size
    axes.set(
        xlabel="receivers, slowest first",
        ylabel=f"rate ({unit})" if unit else "rate",
        xlim=(0, len(ordered)),
    )
    if ordered[-1] > 30 * ordered[0]:  # or the slowest group would not be seen
        axes.set(yscale="log", ylim=(ordered[0] / 2, ordered[-1] * 1.2))
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=0)
    axes.set_title(f"{len(chosen.rates)} rates for {len(ordered):,} receivers")
    axes.legend(loc="upper left")
