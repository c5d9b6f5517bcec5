from random import Random

import pytest

from harness.networks import random_topology
from layercast import plan

FIGURE_1A = [("S", "T1", 3), ("S", "T2", 3), ("T1", "T2", 3)]
FIGURE_1B = [("S", "T1", 4), ("T1", "T3", 2), ("S", "T2", 5), ("T2", "T3", 5)]


def one_way(arcs, hosts=None):
    hosts = hosts or sorted({end for arc in arcs for end in arc[:2]})
    links = [{"between": [a, b], "capacity": [f"{c}M", 0]} for a, b, c in arcs]
    return {
        "hosts": [f"h{n}" for n in hosts],
        "links": links + [{"between": [f"h{n}", n]} for n in hosts],
    }


def coded(topology, **settings):
    return plan(topology, **{"routing": "coded", "headroom": 0} | settings)["sessions"][0]


@pytest.mark.parametrize(
    ("arcs", "rates", "optimum", "lion"),
    [(FIGURE_1A, "2M,2M,2M", 8, 6), (FIGURE_1B, "2M,3M,2M", 14, 12)],
)
def test_the_papers_figure_1(arcs, rates, optimum, lion):
    found = {
        m: coded(one_way(arcs), coding=m, layer_rates=rates)["throughput_bps"] / 1e6
        for m in ("auto", "milp", "rounding", "lion")
    }
    assert (found["auto"], found["milp"], found["lion"]) == (optimum, optimum, lion)
    assert lion <= found["rounding"] <= optimum


def test_layers_out_of_order_need_cumulative_false():
    topology = one_way([("S", "T", 3)])
    assert coded(topology, layer_rates="2M,2M,1M")["receivers"][0]["layer_numbers"] == [1]
    assert (
        coded(topology, layer_rates="2M,2M,1M", cumulative=False, coding="milp")["throughput_bps"]
        == 3e6
    )


def test_auto_equals_the_integer_program_whose_flow_is_the_cheapest():
    for seed in range(15):
        topology = random_topology(Random(seed), switches=8, one_way=0.5)
        for link in topology["links"][-8:]:
            del link["capacity"]
        auto, milp, rounding = (
            coded(topology, coding=m, layer_rates="1M,2M,1.5M,3M")
            for m in ("auto", "milp", "rounding")
        )
        assert (
            rounding["throughput_bps"]
            <= auto["throughput_bps"]
            == milp["throughput_bps"]
            <= auto["bound_bps"]
        )
        assert milp["traffic_cost"] <= auto["traffic_cost"] * (1 + 1e-5)


def test_a_gap_to_the_bound_is_reported():
    """T2 can have both layers only if the shared link carries the one that T1 has no use for."""
    arcs = [
        ("S", "A", 1),
        ("S", "B", 1),
        ("A", "T1", 1),
        ("B", "T3", 1),
        ("A", "T2", 1),
        ("B", "T2", 1),
    ]
    session = coded(one_way(arcs, ["S", "T1", "T2", "T3"]), layer_rates="1M,1M")
    assert (
        session["throughput_bps"],
        session["bound_bps"],
        session["gap"],
        session["optimal"],
    ) == (3e6, 4e6, 0.25, True)


def test_the_butterfly_mixes_at_one_switch_and_two_way_links_need_no_relay():
    butterfly = coded("butterfly")
    assert (butterfly["throughput_bps"], butterfly["relays"]) == (8e6, ["merge"])
    split = coded("split")
    assert (split["throughput_bps"], split["relays"]) == (2.4e6, [])
    assert [substream["rate_bps"] for substream in split["layers"][0]["strands"]] == pytest.approx(
        [1.2e6, 1.2e6]
    )


def test_max_delay_keeps_flows_off_paths_that_are_too_slow():
    (receiver,) = coded("split", max_delay="5ms")["receivers"]
    assert (receiver["rate_bps"], receiver["delay_ms"]) == (1.2e6, 2)


def test_sizes_from_maximum_flows_beat_the_fixed_progressions():
    """The flows of the paper's figure 11, where equal sizes give 48 and its annealing 51."""
    star = one_way([("S", f"T{n}", flow) for n, flow in enumerate((20, 16, 6, 13))])
    sizings = ("anneal", "constant", "linear-up", "linear-down", "doubling", "halving", "random")
    best, constant, *others = (
        coded(star, layers=5, sizing=s)["throughput_bps"] / 1e6 for s in sizings
    )
    assert (best, constant) == pytest.approx((55, 52)) and max(others) < best


def test_a_solver_out_of_time_returns_a_plan_and_says_so():
    session = coded(
        "brite:120", coding="milp", receivers=10, layer_rates="2M,4M,6M,8M,10M", solver_limit="1ms"
    )
    assert session["throughput_bps"] > 0 and "reached its limit" in session["notes"][0]
