"""Gopinathan and Li: Optimal Layered Multicast. A Mb/s stands for the paper's unit."""

from dataclasses import replace
from random import Random
from statistics import fmean

from figures import print_table
from layercast import plan
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.model.deadline import Deadline
from layercast.planner.coding.construct import construct
from layercast.planner.coding.methods import CODINGS
from layercast.planner.coding.problem import CodingProblem, Sink
from layercast.planner.coding.program import least_cost, relaxation
from layercast.planner.coding.sizes import anneal
from layercast.planner.isolated import flow_graph

SEEDS = range(1, 4)
NETWORKS = [(30, False), (50, False), (20, True), (30, True), (50, True)]
FIGURE_1 = {
    "a": ([("S", "T1", 3), ("S", "T2", 3), ("T1", "T2", 3)], "2M,2M,2M", 8, 6),
    "b": ([("S", "T1", 4), ("T1", "T3", 2), ("S", "T2", 5), ("T2", "T3", 5)], "2M,3M,2M", 14, 12),
}
TABLE_I = {
    "constant": (6, 6, 6, 6, 6),
    "linear up": (2, 4, 6, 8, 10),
    "linear down": (10, 8, 6, 4, 2),
    "doubling": (1, 2, 4, 8, 15),
    "halving": (15, 8, 4, 2, 1),
    "random": (1, 6, 7, 2, 14),
}


def posed(nodes, receivers, sizes, seed, one_way=False):
    """With `one_way`, links lead only from the older switch to the newer."""
    settings = Value.of({"receivers": receivers, "layers": len(sizes)}, "reproduce").mapping()
    problem = load_scenario(f"brite:{nodes}", settings=settings, seed=seed).problem()
    age = {switch: index for index, switch in enumerate(problem.network.switches)}

    def capacity(arc):
        closed = one_way and age.get(arc.tail, 0) > age.get(arc.head, nodes)
        return 0 if closed else problem.network.capacity_bps(arc) / 1e6

    graph = flow_graph(problem, problem.policy.sessions[0], capacity)
    source = problem.sources["tv"]
    sinks = tuple(
        Sink(m.node, m.requested, graph.max_flow(source, m.node)[0]) for m in problem.members["tv"]
    )
    return CodingProblem(graph, source, sinks, sizes, deadline=Deadline(at_s=60), seed=seed)


def throughput(problem, method="auto"):
    return problem.throughput(CODINGS[method](problem).granted)


def figure_1():
    for name, (arcs, rates, optimum, lion) in FIGURE_1.items():
        nodes = sorted({end for arc in arcs for end in arc[:2]})
        links = [{"between": [a, b], "capacity": [f"{c}M", 0]} for a, b, c in arcs]
        topology = {
            "hosts": [f"h{n}" for n in nodes],
            "links": links + [{"between": [f"h{n}", n]} for n in nodes],
        }
        ours = [
            plan(topology, routing="coded", coding=m, layer_rates=rates, headroom=0)["sessions"][0][
                "throughput_bps"
            ]
            / 1e6
            for m in ("milp", "lion")
        ]
        yield name, optimum, ours[0], lion, ours[1]


def against_lion():
    for nodes, one_way in NETWORKS:
        problems = [posed(nodes, 19, (6, 6, 6, 6, 6), seed, one_way) for seed in SEEDS]
        best, lion = ([throughput(p, method) for p in problems] for method in ("auto", "lion"))
        one_rate = fmean(
            len(p.sinks) * min(30, *(sink.ceiling for sink in p.sinks)) for p in problems
        )
        yield (
            f"{nodes}{', one way' * one_way}",
            fmean(best),
            fmean(lion),
            one_rate,
            max(b / k for b, k in zip(best, lion, strict=True)),
        )


def cost_of_the_same_layers():
    for nodes, one_way in NETWORKS:
        costs = []
        for problem in (posed(nodes, 19, (6, 6, 6, 6, 6), seed, one_way) for seed in SEEDS):
            lion = CODINGS["lion"](problem)
            costs.append(
                [
                    coding.cost(problem.graph.costs)
                    for coding in (least_cost(problem, lion.granted), lion)
                ]
            )
        yield f"{nodes}{', one way' * one_way}", *map(fmean, zip(*costs, strict=True))


def rounding():
    for nodes, seeds in ((50, range(1, 6)), (300, SEEDS)):
        shares = []
        for problem in (posed(nodes, 10, (6, 6, 6, 6, 6), seed) for seed in seeds):
            rounded = throughput(problem, "rounding")
            relaxed = sum(problem.sizes[k] * x for (_, k), x in relaxation(problem).items())
            shares.append(
                (100 * (1 - rounded / throughput(problem)), 100 * (1 - rounded / relaxed))
            )
        yield nodes, *map(fmean, zip(*shares, strict=True))


def annealing():
    for seed in SEEDS:
        problem = posed(50, 10, TABLE_I["constant"], seed)

        def quick(sizes, problem=problem):
            trial = replace(problem, sizes=sizes)
            return trial.throughput(construct(trial).granted)

        annealed = anneal(problem.sizes, 1, quick, Random(seed), 300, float("inf"))
        yield (
            seed,
            *(throughput(replace(problem, sizes=sizes)) for sizes in (*TABLE_I.values(), annealed)),
        )


print_table(
    "Gopinathan, figure 1", ["network", "optimum: paper", "ours", "LION: paper", "ours"], figure_1()
)
print_table(
    "Against LION: 19 receivers, five layers of 6",
    ["nodes", "optimum", "LION", "one rate", "best ratio"],
    against_lion(),
)
print_table(
    "The cost of the layers that LION wins",
    ["nodes", "equation 10", "LION"],
    cost_of_the_same_layers(),
)
print_table("Rounding: % short", ["nodes", "of the optimum", "of the relaxation"], rounding())
print_table(
    "Layer sizes that sum to 30: throughput on 50 nodes",
    ["seed", *TABLE_I, "annealed"],
    annealing(),
)
