"""Pictures of a partition, a plan and a comparison."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import networkx as nx
import numpy as np

from layercast.model.errors import InputError, import_extra
from layercast.model.units import format_rate
from layercast.offline.comparing import MEASURES
from layercast.offline.partitioning import Partition

matplotlib = import_extra("matplotlib", "plot")
Figure = import_extra("matplotlib.figure", "plot").Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a800", "#555555")
_GREY = "#9aa3ad"

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # names stay text, whatever dollar signs they hold
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "legend.frameon": False,
        "font.size": 10,
    }
)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def save(figure: Any, path: str) -> None:
    try:
        figure.savefig(path, dpi=140)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def plot_partition(rates: Sequence[float], chosen: Partition, unit: str, path: str) -> None:
    figure = Figure((8, 4.5), layout="constrained")
    axes = figure.subplots()
    ordered = np.sort(rates)
    shown = np.unique(np.linspace(0, len(ordered) - 1, 4000).astype(int))
    axes.stairs(
        ordered[shown],
        np.append(shown, len(ordered)),
        baseline=None,
        color="#22272e",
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
    save(figure, path)


def plot_plan(document: Mapping[str, Any], path: str) -> None:
    """Draw a panel per session. Layers that share a link are drawn one inside the other."""
    sessions = document["sessions"][:12]
    hosts = set(document["hosts"])
    in_use = {s["source"] for s in sessions} | {r["at"] for s in sessions for r in s["receivers"]}
    links = [k for k in document["links"] if not {k["from"], k["to"]} & (hosts - in_use)]
    graph = nx.Graph()
    graph.add_edges_from(
        (k["from"], k["to"], {"weight": 0.6 if {k["from"], k["to"]} & hosts else 1}) for k in links
    )
    compact = 0 < len(graph) <= 400 and nx.is_connected(graph)
    at = (
        nx.kamada_kawai_layout(graph) if compact else nx.spring_layout(graph, seed=1, iterations=30)
    )
    columns = min(2, max(1, len(sessions)))
    rows = max(1, ceil(len(sessions) / columns))
    figure = Figure((9 * columns, 7 * rows), layout="constrained")
    scale = min(1.0, 6 / max(1, len(graph)) ** 0.5)

    def draw(axes: Any, arcs: Sequence[Mapping[str, Any]], **style: Any) -> None:
        points = [p for arc in arcs for p in (at[arc["from"]], at[arc["to"]], (np.nan, np.nan))]
        axes.plot(*np.reshape(points, (-1, 2)).T, solid_capstyle="round", **style)

    for index, session in enumerate(sessions):
        axes = figure.add_subplot(rows, columns, index + 1)
        draw(axes, [k for k in links if k["up"]], color="#d5dae0", linewidth=1)
        draw(axes, [k for k in links if not k["up"]], color="#d55e00", linewidth=1, linestyle=":")
        for k, layer in enumerate(session["layers"]):
            width = scale * (
                2 + 8 * (len(session["layers"]) - 1 - k) / max(2, len(session["layers"]) - 1)
            )
            draw(
                axes,
                layer["links"],
                color=colour(k),
                linewidth=width,
                label=f"layer {k + 1}: {format_rate(layer['rate_bps'])}",
            )
        rates = {r["at"]: format_rate(r["rate_bps"]) for r in session["receivers"]}
        for node, (x, y) in at.items():
            is_source = node == session["source"]
            marker, size = ("*", 22) if is_source else ("o", 10) if node in hosts else ("s", 12)
            face = "#22272e" if is_source or node in rates else "white"
            axes.plot(x, y, marker, markersize=size * scale, color=face, markeredgecolor="#22272e")
            if len(graph) <= 90 or is_source:
                text = f"{node}\n{rates[node]}" if node in rates else node
                box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
                axes.annotate(
                    text,
                    (x, y),
                    (0, -11 * scale),
                    textcoords="offset points",
                    ha="center",
                    va="top",
                    fontsize=6 + 3 * scale,
                    bbox=box,
                )
        axes.set_title(
            f"{session['name']}: {session['routing']}, cost {session['cost']:.6g}, "
            f"fairness {session['fairness'] or 0:.3f}"
        )
        axes.margins(0.08)
        axes.set_axis_off()
        if session["layers"]:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4)
    save(figure, path)


def plot_comparison(rows: Sequence[Mapping[str, Any]], path: str) -> None:
    figure = Figure((15, 1.2 + 0.32 * len(rows)), layout="constrained")
    labels = [f"{row['partition']}, {row['routing']}, K = {row['layers']}" for row in rows]
    routings = list(dict.fromkeys(row["routing"] for row in rows[1:]))
    colours = [_GREY, *(colour(routings.index(row["routing"])) for row in rows[1:])]
    panels = figure.subplots(1, len(MEASURES), sharey=True)
    for axes, (key, (_, title, unit, _)) in zip(panels, MEASURES.items(), strict=True):
        means, spreads = ([row[column] / unit for row in rows] for column in (key, f"{key}_spread"))
        axes.barh(labels, means, xerr=spreads, color=colours, error_kw={"linewidth": 0.8})
        axes.set(title=title, ylim=(len(rows) - 0.4, -0.6))
        axes.set_xlim(left=0)
        axes.tick_params(axis="y", length=0)
    save(figure, path)
