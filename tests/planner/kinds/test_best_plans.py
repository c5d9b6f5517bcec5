"""Small networks whose best plan is plain to see. Rates are in Mb/s."""

import pytest

from harness.networks import topology_of
from layercast import plan

DETOUR = "src-x:20M x-y:4M x-z:1M z-y:1M y-a:20M"


def lone(hosts, links, **keys):
    return plan(topology_of(f"src {hosts}", links), headroom=0, **keys)["sessions"][0]


def mbps(listed):
    return pytest.approx([item["rate_bps"] / 1e6 for item in listed])


def test_streams_share_the_inner_link():
    session = lone("a b", "src-x:20M x-y:4M y-a:1M y-b:8M", mode="replicated", layers=2)
    assert (mbps(session["layers"]), mbps(session["receivers"])) == ([1, 3], [1, 3])


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_a_second_stream_takes_nothing_from_the_slowest_rate(streams):
    links = "src-x:8M x-y:7M x-a:7M y-b:7M y-c:4M"
    session = lone("a b c", links, mode="replicated", layers=streams)
    assert (mbps(session["layers"]), mbps(session["receivers"])) == ([4], [4, 4, 4])


@pytest.mark.parametrize(
    ("streams", "fairness", "rates"),
    # With two streams the paper has 1, 2.3 and 2.3, but the best pair leaves r2 at the first.
    [(1, 1.41, [1, 1, 1]), (2, 1.95, [8, 1, 1]), (3, 2.33, [17 / 3, 7 / 3, 1])],
)
def test_streams_reach_the_fairness_in_yangs_table_1(streams, fairness, rates):
    document = plan("chain", None, "chain", headroom=0, mode="replicated", layers=streams)
    (session,) = document["sessions"]
    assert round(3 * session["fairness"], 2) >= fairness and mbps(session["receivers"]) == rates


def test_a_fixed_stream_gives_way_to_a_faster_one_that_more_receivers_take():
    links = "src-x x-y:5M y-a:1M y-b:2M y-c y-d y-e"
    session = lone("a b c d e", links, mode="replicated", layer_rates="1M,2M,4M")
    assert mbps(session["receivers"]) == [1, 1, 4, 4, 4]


def test_many_streams_never_score_less_than_fewer():
    keys = {"topology": "waxman:40", "receivers": 25, "mode": "replicated"}
    sessions = [plan(**keys, layers=count)["sessions"][0] for count in (1, 2, 4, 6, 8)]
    scores = [session["fairness"] for session in sessions]
    assert scores == sorted(scores) and scores[-1] > scores[0]
    assert all(stream["links"] for session in sessions for stream in session["layers"])


@pytest.mark.parametrize("keys", [{"layer_rates": "1M,4M"}, {"multipath": True, "ladder": "1M,5M"}])
def test_the_base_layer_takes_the_detour_that_only_it_fits(keys):
    session = lone("a", DETOUR, **keys)
    assert (mbps(session["layers"]), mbps(session["receivers"])) == ([1, 4], [5])


def test_a_rung_that_no_trees_reach_has_a_reason():
    links = "src-x:20M x-y:3M x-z:3M z-y:3M y-a:20M"
    (receiver,) = lone("a", links, multipath=True, ladder="1M,5M")["receivers"]
    assert receiver["rate_bps"] == 1e6
    assert "the ladder's 5 Mb/s, but no path was found with 4 Mb/s left" in receiver["reason"]


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
@pytest.mark.parametrize("routing", ["steiner", "lvmsr", "shortest", "coded"])
def test_unordered_layers_are_chosen_to_fill_the_link(routing, sharing):
    keys = {"cumulative": False, "routing": routing, "sharing": sharing}
    session = lone("a", "src-x x-a:5M", layer_rates="1M,5M", **keys)
    assert session["receivers"][0]["layer_numbers"] == [2]
    assert mbps(lone("a", "src-x x-a:4M", layer_rates="3M,2M,2M", **keys)["receivers"]) == [4]


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"routing": "coded", "ladder": "2M"}, {"layer_rates": "1M"}, [0, 1]),
        ({"ladder": "1M"}, {"routing": "coded", "ladder": "2M"}, [1, 0]),
        ({"ladder": "1M"}, {"min_rate": "2M"}, [1, 0]),
        ({"routing": "coded"}, {"ladder": "0.2M,2M"}, [0.8, 0.2]),
    ],
)
def test_a_share_that_a_session_cannot_use_goes_to_another(sharing, first, second, expected):
    sessions = [{"name": "one", "source": "src"} | first, {"name": "two", "source": "src"} | second]
    document = plan(
        topology_of("src a", "src-x x-a:1M"), {"sessions": sessions}, headroom=0, sharing=sharing
    )
    assert mbps(session["receivers"][0] for session in document["sessions"]) == expected
