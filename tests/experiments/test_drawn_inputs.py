"""Access rates and failures that are drawn at random."""

from collections import Counter
from statistics import fmean, median

import pytest
from scipy import stats

from layercast import InputError
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value

HOSTS = [f"h{n}" for n in range(600)]
STAR = {"hosts": HOSTS, "links": [{"between": ["s1", h], "capacity": "1G"} for h in HOSTS]}


def drawn_bps(access, seed=1, **settings):
    values = Value.of({"access": str(access), **settings}, "test").mapping()
    links = load_scenario(STAR, None, None, values, seed).topology.network.links
    assert {link.capacity_bps for arc, link in links.items() if arc.head == "s1"} == {1e9}
    return [link.capacity_bps for arc, link in links.items() if arc.tail == "s1"]


@pytest.mark.parametrize(
    ("access", "distribution"),
    [("uniform:1M,9M", stats.uniform(1e6, 8e6)), ("lognormal:8M,0.7", stats.lognorm(0.7, 0, 8e6))],
)
def test_rates_follow_the_named_distribution_and_the_seed(access, distribution):
    assert stats.kstest(drawn_bps(access), distribution.cdf).pvalue > 0.01
    assert drawn_bps(access) == drawn_bps(access) != drawn_bps(access, seed=2)


def test_the_shipped_rates_have_the_median_of_ofcoms_panel():
    assert median(drawn_bps("ofcom2014")) == pytest.approx(36.2e6, rel=0.1)


def test_a_table_gives_its_rates_in_its_unit(tmp_path):
    path = tmp_path / "rates.csv"
    path.write_text("home;down (kb/s);up (kb/s)\na;1500,5;100\nb;8000;200\nc;8000;300\n")
    counts = Counter(drawn_bps(path, access_column="down (kb/s)"))
    assert counts.keys() == {1.5e6, 8e6} and counts[8e6] == pytest.approx(400, abs=40)
    with pytest.raises(InputError, match="--access-column"):
        drawn_bps(path)


@pytest.mark.parametrize(
    ("access", "complaint"),
    [
        ("ofcom2041", "did you mean 'ofcom2014'"),
        ("uniform:1M", "expected uniform:LOWEST,HIGHEST"),
        ("lognormal:8M,8M", "access"),
    ],
)
def test_a_bad_distribution_is_named(access, complaint):
    with pytest.raises(InputError, match=complaint):
        drawn_bps(access)


def failures(seed=1, links="all", **keys):
    entry = {"failures": links, "for": "20000s", "every": "20s", "down": "5s"} | keys
    return load_scenario("campus", None, {"events": [entry]}, None, seed).events


def test_links_fail_at_the_stated_pace_and_all_return():
    down_at, outages_s = {}, []
    for event in failures():
        at_s, arc, up = event.at_s, event.arc, event.up
        assert up == (arc.id in down_at)
        if up:
            outages_s.append(at_s - down_at.pop(arc.id))
        else:
            down_at[arc.id] = at_s
    assert not down_at and len(outages_s) == pytest.approx(1000, rel=0.1)
    assert fmean(outages_s) == pytest.approx(5, rel=0.1)
    assert len({event.arc.id for event in failures()}) == 10  # the links between switches


def test_failures_follow_the_seed_and_keep_to_the_listed_links():
    assert failures(2) == failures(2) != failures(3)
    listed = failures(links=[["media", "north"], "south-halls"])
    assert {event.arc.id for event in listed} == {"media-north", "south-halls"}
