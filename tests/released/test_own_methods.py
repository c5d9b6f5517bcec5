"""Methods that were written by the first release's guide keep working as they are."""

import layercast
from layercast.planner.rates.audience import Audience, Terms
from layercast.planner.rates.partition import PARTITIONS
from layercast.planner.routing.branch import cheapest_branch
from layercast.planner.routing.methods import ROUTINGS, Routing
from layercast.planner.routing.tree import Demand, Tree


def quantiles(audience: Audience, terms: Terms) -> list[float]:
    slowest = (audience.rates[len(audience) * k // terms.layers] for k in range(terms.layers))
    return [terms.at_most(min(rate, cap)) for rate, cap in zip(slowest, terms.caps, strict=True)]


def greedy(demand: Demand) -> Tree:
    tree = Tree(demand.network, demand.root)
    for node, bound_s in demand.bounds_s.items():
        if branch := cheapest_branch(tree, node, bound_s, demand.has_room):
            tree.graft(branch.path)
    tree.prune_all(demand.bounds_s)
    return tree


def test_the_first_guides_methods_plan_a_session(monkeypatch):
    monkeypatch.setitem(PARTITIONS, "quantiles", quantiles)
    monkeypatch.setitem(ROUTINGS, "greedy", Routing(greedy))
    (session,) = layercast.plan("ring", partition="quantiles", routing="greedy")["sessions"]
    assert [receiver["rate_bps"] for receiver in session["receivers"]] == [1.425e6, 3.8e6, 7.6e6]
