"""The figure of a plan, and the public function `layercast.draw_plan`."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import networkx as nx
import numpy as np

from layercast.experiments.figures.style import INK, colour, legend, saved_figure
from layercast.formats.text import suggestion
from layercast.model.errors import InputError, import_extra
from layercast.model.units import format_rate

Json = Mapping[str, Any]
Positions = Mapping[str, Any]

MAX_PANELS = 12
MAX_LABELLED_NODES = 90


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
    at = _layout(links, set(plan["hosts"])) if pos is None else _placed(pos, links, plan["hosts"])
    _draw_session(ax, shown, links, set(plan["hosts"]), at)
    return ax


def plot_plan(plan: Json, path: str) -> None:
    """Save a figure with a panel for each session."""
    sessions, hosts = plan["sessions"][:MAX_PANELS], set(plan["hosts"])
    links = _links_to_show(plan, sessions)
    at, columns = _layout(links, hosts), min(2, max(1, len(sessions)))
    rows = max(1, ceil(len(sessions) / columns))
    with saved_figure(path, (9 * columns, 7 * rows)) as figure:
        for index, session in enumerate(sessions, 1):
            _draw_session(figure.add_subplot(rows, columns, index), session, links, hosts, at)


def _links_to_show(plan: Json, sessions: Sequence[Json]) -> list[Json]:
    in_use = {s["source"] for s in sessions} | {r["at"] for s in sessions for r in s["receivers"]}
    idle = set(plan["hosts"]) - in_use
    return [link for link in plan["links"] if idle.isdisjoint((link["from"], link["to"]))]


def _layout(links: Sequence[Json], hosts: set[str]) -> Positions:
    graph = nx.Graph()
    for link in links:
        ends = link["from"], link["to"]
        graph.add_edge(*ends, weight=1 if hosts.isdisjoint(ends) else 0.6)
    if 0 < len(graph) <= 400 and nx.is_connected(graph):
        return nx.kamada_kawai_layout(graph)
    return nx.spring_layout(graph, seed=1, iterations=30)


def _placed(pos: Mapping, links: Sequence[Json], hosts: Sequence[str]) -> Positions:
    """Return the given positions, with each host that has none on a circle around its switch."""
    at = {str(node): np.asarray(point, float) for node, point in pos.items()}
    radius, host_set = (
        0.07 * np.ptp(list(at.values()) or [np.zeros(2)], axis=0).max() or 1,
        set(hosts),
    )
    attached: dict[str, int] = {}
    for switch, far in ((link["from"], link["to"]) for link in links):
        if switch not in host_set and switch not in at:
            raise InputError(f"pos: has no position for '{switch}'")
        if far in host_set and far not in at:
            attached[switch] = attached.get(switch, 0) + 1
            angle = 2.4 * attached[switch] - 1.6  # the golden angle keeps any number apart
            at[far] = at[switch] + radius * np.array([np.cos(angle), np.sin(angle)])
    return {link["from"]: at[link["from"]] for link in links}


def _draw_session(
    axes: Any, session: Json, links: Sequence[Json], hosts: set[str], at: Positions
) -> None:
    """Draw the network and the trees. Layers that share a link are drawn one inside the other."""
    side_in = min(axes.bbox.size) / axes.figure.dpi
    scale = min(1.0, 6 / max(1, len(at)) ** 0.5) * min(1.0, side_in / 5)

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
    _draw_nodes(axes, session, hosts, at, scale)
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


def _draw_nodes(axes: Any, session: Json, hosts: set[str], at: Positions, scale: float) -> None:
    rates = {receiver["at"]: format_rate(receiver["rate_bps"]) for receiver in session["receivers"]}
    for node, (x, y) in at.items():
        is_source = node == session["source"]
        marker, size = ("*", 22) if is_source else ("o", 10) if node in hosts else ("s", 12)
        face = INK if is_source or node in rates else "white"
        axes.plot(x, y, marker, markersize=size * scale, color=face, markeredgecolor=INK)
        if len(at) <= MAX_LABELLED_NODES or is_source:
            axes.annotate(
                f"{node}\n{rates[node]}" if node in rates else node,
                (x, y),
                (0, -11 * scale),
                textcoords="offset points",
                ha="center",
                va="top",
                fontsize=5 + 4 * scale,
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
                parse_math=False,
            )
