"""Small exact programs in PuLP, to judge the heuristics by."""

from math import inf

import pulp


def _solve(model):
    model.solve(pulp.HiGHS(msg=False, threads=1))
    return pulp.value(model.objective) or 0.0


def cheapest_tree_cost(network, source, bounds_s):
    """A path of arcs to each receiver within its bound, all inside one tree."""
    model, arcs = pulp.LpProblem("tree"), [a for a in network.links if network.capacity_bps(a)]
    used = {arc: model.add_variable(f"y{n}", cat="Binary") for n, arc in enumerate(arcs)}
    model += pulp.lpSum(network.links[arc].cost * used[arc] for arc in arcs)
    for node in network.successors:
        model += pulp.lpSum(used[arc] for arc in arcs if arc.head == node) <= 1
    for host, bound_s in bounds_s.items():
        path = {arc: model.add_variable(f"x{host}_{n}", 0, 1) for n, arc in enumerate(arcs)}
        for arc in arcs:
            model += path[arc] <= used[arc]
        for node in network.successors:
            balance = pulp.lpSum(path[a] * ((a.head == node) - (a.tail == node)) for a in arcs)
            model += balance == (node == host) - (node == source)
        if bound_s < inf:
            model += (
                pulp.lpSum(1e3 * network.links[a].delay_s * path[a] for a in arcs)
                <= 1e3 * bound_s + 1e-6
            )
    return _solve(model)


def best_priced_utility(sessions, capacities):
    """Kar and Tassiulas's integer program: a level per receiver, and a load per session and arc."""
    model, objective = pulp.LpProblem("prices", pulp.LpMaximize), []
    loads = {
        arc: [model.add_variable(f"l{n}_{s}", 0) for s in range(len(sessions))]
        for n, arc in enumerate(capacities)
    }
    for s, (levels, paths, utilities) in enumerate(sessions):
        for r, (path, utility) in enumerate(zip(paths, utilities, strict=True)):
            picks = [model.add_variable(f"x{s}_{r}_{k}", cat="Binary") for k in range(len(levels))]
            model += pulp.lpSum(picks) == 1
            objective.append(pulp.lpDot(utility.tolist(), picks))
            for arc in path:
                model += pulp.lpDot(levels.tolist(), picks) <= loads[arc][s]
    for arc, capacity in capacities.items():
        model += pulp.lpSum(loads[arc]) <= capacity
    model += pulp.lpSum(objective)
    return _solve(model)


def common_rate_bps(document):
    """A flow of one rate to every receiver; a session loads a link with its largest flow there."""
    model, links = pulp.LpProblem("bound", pulp.LpMaximize), document["links"]
    rate, loads = model.add_variable("rate", 0), [[] for _ in links]
    for s, session in enumerate(document["sessions"]):
        for n, listed in enumerate(loads):
            listed.append(model.add_variable(f"l{s}_{n}", 0))
        for r, receiver in enumerate(session["receivers"]):
            inflow = {session["source"]: rate * 1, receiver["host"]: -rate}
            for n, link in enumerate(links):
                flow = model.add_variable(f"f{s}_{r}_{n}", 0)
                model += flow <= loads[n][s]
                inflow[link["to"]] = inflow.get(link["to"], 0) + flow
                inflow[link["from"]] = inflow.get(link["from"], 0) - flow
            for balance in inflow.values():
                model += balance == 0
    for link, listed in zip(links, loads, strict=True):
        if link["capacity_bps"] is not None:
            model += pulp.lpSum(listed) <= link["capacity_bps"] / 1e6
    model += rate
    return 1e6 * _solve(model)
