"""The figure of a plan, and the public function `layercast.draw_plan`."""

from collections.abc import Mapping, Sequence
from math import ceil
from operator import itemgetter
from typing import Any

import numpy as np

from layercast.experiments.figures.layout import Positions, layout
from layercast.experiments.figures.style import INK, colour, legend, saved_figure
from layercast.formats.text import suggestion
from layercast.model.errors import InputError, import_extra
from layercast.model.units import format_rate

Json = Mapping[str, Any]

MAX_PANELS = 12
MAX_LABELLED_NODES = 90

_ends = itemgetter("from", "to")


def draw_plan(
    plan: Json, ax: Any = None, *, session: str | None = None, pos: Mapping | None = None
) -> Any:
    """Draw one session of a plan on matplotlib axes, and return the axes.

    `plan` is what `layercast.plan` returns. The defaults are the current axes and the first
    session. `pos` places the switches, as it does in NetworkX, and hosts are put beside them.
    """
    if not isinstance(plan, Mapping) or not plan.get("sessions"):
        raise InputError("draw_plan() takes what plan() returns, with at least one session")
    sessions = {each["name"]: each for each in plan["sessions"]}
    if session is not None and session not in sessions:
        raise InputError(f"no session '{session}'{suggestion(str(session), sessions)}")
    shown = plan["sessions"][0] if session is None else sessions[session]
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").gca()
    links = _links_to_show(plan, [shown])
    at = _layout(links, [shown], set(plan["hosts"]), pos)
    _draw_session(ax, shown, links, set(plan["hosts"]), at)
    return ax


def plot_plan(plan: Json, path: str) -> None:
    """Save a figure with a panel for each session."""
    sessions, hosts = plan["sessions"][:MAX_PANELS], set(plan["hosts"])
    links = _links_to_show(plan, sessions)
    at, columns = _layout(links, sessions, hosts), min(2, max(1, len(sessions)))
    rows = max(1, ceil(len(sessions) / columns))
    with saved_figure(path, (9 * columns, 7 * rows)) as figure:
        for index, session in enumerate(sessions, 1):
            _draw_session(figure.add_subplot(rows, columns, index), session, links, hosts, at)


def _links_to_show(plan: Json, sessions: Sequence[Json]) -> list[Json]:
    in_use = {s["source"] for s in sessions} | {r["at"] for s in sessions for r in s["receivers"]}
    idle = set(plan["hosts"]) - in_use
    return [link for link in plan["links"] if idle.isdisjoint((link["from"], link["to"]))]


def _layout(
    links: Sequence[Json], sessions: Sequence[Json], hosts: set[str], pos: Mapping | None = None
) -> Positions:
    in_trees = (link for s in sessions for layer in s["layers"] for link in layer["links"])
    return layout(list(map(_ends, links)), set(map(_ends, in_trees)), hosts, pos)


def _draw_session(
    axes: Any, session: Json, links: Sequence[Json], hosts: set[str], at: Positions
) -> None:
    """Draw the network and the trees. Layers that share a link are drawn one inside the other."""
    side_in = min(axes.bbox.size) / axes.figure.dpi
    scale = min(1.0, 5 / max(1, len(at)) ** 0.5) * min(1.0, side_in / 5)

    def draw(arcs: Sequence[Json], **style: Any) -> Any:
        points = [p for arc in arcs for p in (at[arc["from"]], at[arc["to"]], (np.nan, np.nan))]
        return axes.plot(*np.reshape(points, (-1, 2)).T, solid_capstyle="round", **style)[0]

    draw([link for link in links if link["up"]], color="#d5dae0", linewidth=1)
    draw([link for link in links if not link["up"]], color="#d55e00", linewidth=1, linestyle=":")
    top = len(session["layers"]) - 1
    lines = [
        draw(
            layer["links"],
            color=colour(k),
            linewidth=scale * (2 + 8 * (top - k) / max(2, top)),
            label=f"layer {k + 1}: {format_rate(layer['rate_bps'])}",
        )
        for k, layer in enumerate(session["layers"])
    ]
    switch_of = {host: switch for switch, host in map(_ends, links) if host in hosts}
    _draw_nodes(axes, session, switch_of, at, scale)
    axes.set_title(
        f"{session['name']}: {session['routing']}, cost {session['cost']:.6g}, "
        f"fairness {session['fairness'] or 0:.3f}",
        parse_math=False,
    )
    axes.margins(0.08)
    axes.set_axis_off()
    if lines:
        columns = 4 if side_in >= 5 else 2
        legend(axes, lines, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)


def _draw_nodes(
    axes: Any, session: Json, switch_of: Mapping[str, str], at: Positions, scale: float
) -> None:
    rates = {receiver["at"]: format_rate(receiver["rate_bps"]) for receiver in session["receivers"]}
    for node, (x, y) in at.items():
        is_source = node == session["source"]
        marker, size = ("*", 22) if is_source else ("o", 10) if node in switch_of else ("s", 12)
        face = INK if is_source or node in rates else "white"
        axes.plot(x, y, marker, markersize=size * scale, color=face, markeredgecolor=INK, zorder=4)
        if len(at) <= MAX_LABELLED_NODES or is_source:
            is_above = node in switch_of and y > at[switch_of[node]][1]  # clear of its own link
            axes.annotate(
                f"{node}\n{rates[node]}" if node in rates else node,
                (x, y),
                (0, (size / 2 + 3) * scale * (1 if is_above else -1)),
                textcoords="offset points",
                ha="center",
                va="bottom" if is_above else "top",
                fontsize=3 + 6 * scale,
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
                parse_math=False,
            )
