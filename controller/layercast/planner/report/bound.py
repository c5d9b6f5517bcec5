"""The common bound: the highest rate that all receivers of all sessions could have at once.

Each receiver gets a flow of that rate, and a session loads an arc with the largest of its flows.
Coding could achieve this, and no routing can do better. Only the links count: the bound ignores
delay bounds, weights, caps and the number of layers.
"""

from collections.abc import Mapping, Sequence
from math import inf

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_array, coo_array, eye_array

from layercast.model.network import Arc
from layercast.model.plan import Plan
from layercast.planner.coding.flows import UNBOUNDED, FlowGraph

_TOLERANCE = 1e-6
_SINKS_PER_ROUND = 5  # In each round, a session may add this many sinks to the program.

Sinks = Sequence[tuple[str, Sequence[str]]]  # each session's source, and nodes that it sends to


def common_bound_bps(plan: Plan, headroom: float) -> float:
    """Return the bound on the capacity that headroom and cross traffic leave. It may be infinite.

    A linear program with a flow for every receiver would be huge, and few receivers decide it. So
    the program starts with none, and gains those that its solution leaves short.
    """
    network, cross_bps = plan.network, plan.cross_shares.total_bps
    usable_bps = {
        arc: usable
        for arc in network.links
        if (usable := network.capacity_bps(arc) * (1 - headroom) - cross_bps(arc)) > 0
    }
    sessions = [
        (session.source, sorted({r.member.node for r in session.receivers} - {session.source}))
        for session in plan.sessions
        if session.source and session.receivers
    ]
    included: list[list[str]] = [[] for _ in sessions]
    bound_bps, shares = UNBOUNDED, [usable_bps] * len(sessions)
    while True:
        short = []
        for (source, nodes), known, share in zip(sessions, included, shares, strict=True):
            graph = FlowGraph(share, {})
            flows = ((graph.max_flow(source, n, bound_bps)[0], n) for n in nodes if n not in known)
            for flow_bps, node in sorted(flows)[:_SINKS_PER_ROUND]:
                if flow_bps < bound_bps * (1 - _TOLERANCE):
                    short.append(flow_bps)
                    known.append(node)
        if not short:
            return bound_bps if bound_bps < UNBOUNDED else inf
        # Each session has had the whole network to itself, so the least flow is a bound too.
        if bound_bps == UNBOUNDED:
            bound_bps = min(short)
            if not bound_bps or len(sessions) == 1:
                return bound_bps
        sinks = [(source, known) for (source, _), known in zip(sessions, included, strict=True)]
        bound_bps, shares = _solve(usable_bps, sinks, bound_bps)


def _solve(
    usable_bps: Mapping[Arc, float], sinks: Sinks, at_most_bps: float
) -> tuple[float, list[dict[Arc, float]]]:
    """Return the common rate for these sinks, and each session's share of every arc.

    The variables are the rate, each session's load on each arc, and each sink's flow on each arc,
    in units of `at_most_bps`. Capacity that no session needs is divided equally.
    """
    arcs, session_count = list(usable_bps), len(sinks)
    capacities = np.minimum(np.array([*usable_bps.values()]) / at_most_bps, session_count)
    rows = {node: row for row, node in enumerate(dict.fromkeys(n for a in arcs for n in a[1:]))}
    ends = [rows[arc.head] for arc in arcs] + [rows[arc.tail] for arc in arcs]
    inflow = coo_array((np.repeat([1.0, -1.0], len(arcs)), (ends, [*range(len(arcs))] * 2)))
    flows = [(s, source, node) for s, (source, nodes) in enumerate(sinks) for node in nodes]
    same = eye_array(len(arcs))

    def block_row(blocks: Mapping[int, object]) -> list:
        return [blocks.get(column) for column in range(1 + session_count + len(flows))]

    within = [block_row({1 + s: same for s in range(session_count)})]
    conserved = []
    for column, (s, source, node) in enumerate(flows, 1 + session_count):
        supply = coo_array(([1.0, -1.0], ([rows[source], rows[node]], [0, 0])), (len(rows), 1))
        within.append(block_row({1 + s: -same, column: same}))
        conserved.append(block_row({0: supply, column: inflow}))
    matrix, split = block_array(within + conserved, format="csr"), len(within) * len(arcs)
    solved = linprog(
        -np.eye(1, matrix.shape[1])[0],
        matrix[:split],
        np.pad(capacities, (0, split - len(arcs))),
        matrix[split:],
        np.zeros(matrix.shape[0] - split),
        bounds=(0, 1),
        method="highs-ipm",
    )
    loads = solved.x[1 : 1 + session_count * len(arcs)].reshape(session_count, -1)
    shares = (loads + np.maximum(0, capacities - loads.sum(axis=0)) / session_count) * at_most_bps
    return float(solved.x[0] * at_most_bps), [dict(zip(arcs, s, strict=True)) for s in shares]
