"""The pricing step of the column generation, which finds a tree worth more than it costs."""

from collections import Counter
from collections.abc import Mapping
from random import Random

from layercast.model.network import Arc
from layercast.model.session import delay_bounds_s
from layercast.planner.multipath.problem import LayerTree, MultipathProblem
from layercast.planner.multipath.program import NEGLIGIBLE, Solution
from layercast.planner.routing.priced_tree import priced_tree
from layercast.planner.routing.tree import Demand, Tree

_TIE_BREAK = 1e-4  # of the session's summed value


def profitable_tree(
    problem: MultipathProblem,
    solution: Solution,
    loads_bps: Mapping[Arc, float],
    index: int,
    random: Random,
) -> LayerTree | None:
    """Return a new tree for a session that nests with those in use, or None if none would pay."""
    session, values, prices = problem.sessions[index], solution.values[index], solution.prices
    everyone, unit_bps = range(len(session.members)), problem.unit_bps
    tie_break = _TIE_BREAK * float(values.clip(0).sum())
    if not tie_break:
        return None

    def price(arc: Arc) -> float:
        # Most arcs are free. Among those, an arc with much spare capacity is the best guess.
        spare_bps = max(0.0, problem.capacity_bps(arc) - loads_bps.get(arc, 0.0))
        scarcity = unit_bps / (spare_bps + unit_bps / 20)
        return (prices.get(arc, 0.0) + tie_break * (0.1 + scarcity)) * (1 + random.random() / 5)

    def is_open(arc: Arc) -> bool:
        return problem.capacity_bps(arc) > NEGLIGIBLE * unit_bps

    def grown(receivers: range | list[int]) -> Tree:
        bounds_s = delay_bounds_s(session.members[i] for i in receivers)
        demand = Demand(problem.network_of(session), session.source, bounds_s, is_open)
        return priced_tree(demand, price)

    def own_profit(i: int) -> float:
        node = session.members[i].node
        path = whole.path_to(node) if node in whole else ()
        return values[i] - sum(prices.get(arc, 0.0) for arc in path)

    def best_prefix(tree: Tree) -> tuple[float, int]:
        """Return the highest profit of serving the first few in `order`, and their number."""
        best, profit, paid = (0.0, 0), 0.0, {session.source}
        for count, i in enumerate(order, 1):
            node = session.members[i].node
            if node not in tree:
                break
            profit += values[i]
            while node not in paid:
                paid.add(node)
                profit -= prices.get(tree.parent[node], 0.0)
                node = tree.parent[node].tail
            best = max(best, (profit, count))
        return best

    whole = grown(everyone)
    depth = Counter(i for t in solution.packing if t.session == index for i in t.receivers)
    order = sorted(everyone, key=lambda i: (-depth[i], -own_profit(i)))
    # A part of the whole tree may be a poor tree for its own receivers, so one part is regrown.
    trees = [whole, grown(order[: random.randint(1, len(order))])]
    (profit, count), tree = max(((best_prefix(t), t) for t in trees), key=lambda pair: pair[0])
    if profit <= 10 * tie_break:
        return None
    return LayerTree.of(index, session, order[:count], tree)
