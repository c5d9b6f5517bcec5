"""What the figures show, read back from matplotlib's objects."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

import layercast


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, which are laid out and not written."""
    saved = []

    def keep(figure, *_, **__):
        figure.draw_without_rendering()
        saved.append(figure)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


def swept(tmp_path, topology="ring", **options):
    methods = {"partition": "exact", "routing": "lvmsr", "seeds": 1, "jobs": 1}
    layercast.compare(topology, plot=tmp_path / "a.png", **methods | options)


def named_lines(axes):
    return [line for line in axes.lines if not line.get_label().startswith("_")]


def test_lines_with_equal_results_run_side_by_side(figures, tmp_path):
    options = {"routing": "lvmsr,steiner,shortest", "vary": {"max_delay": ["1s", "2s"]}}
    swept(tmp_path, measures="unserved,fairness", **options)
    for axes in figures[0].axes:
        lines = named_lines(axes)
        heights = [line.get_transform().transform(line.get_xydata())[0, 1] for line in lines]
        assert len(lines) == 4 and all(abs(a - b) > 1.5 for a, b in combinations(heights, 2))


def test_the_legend_has_the_baseline_once_or_in_looks_that_differ(figures, tmp_path):
    swept(tmp_path, measures="cost", vary={"headroom": [0, 0.1], "latency": ["0s", "1s"]})
    assert [t.get_text() for t in figures[0].legends[0].texts].count("one rate") == 1
    assert len(figures[0].legends[0].texts) == 3
    swept(tmp_path, ["ring", "campus"], measures="cost", vary={"headroom": [0, 0.1]})
    lines = named_lines(figures[1].axes[0])
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(lines) == 4


@pytest.mark.parametrize("count", [4, 5])
@pytest.mark.parametrize("vary", [{}, {"headroom": [0, 0.1]}])
def test_the_panels_fill_every_row(figures, tmp_path, count, vary):
    measures = ["cost", "fairness", "delay_ms", "quality", "unserved"][:count]
    swept(tmp_path, measures=measures, vary=vary)
    boxes = [axes.get_position() for axes in figures[0].axes]
    assert len(boxes) == count
    for top in {round(box.y1, 2) for box in boxes}:
        assert max(box.x1 for box in boxes if round(box.y1, 2) == top) > 0.9


def test_a_timeline_gives_each_receiver_a_strip_with_its_link_in_its_colour(figures, tmp_path):
    outage = [{"at": 2, "fail": ["media", "north"]}, {"at": 4, "restore": ["media", "north"]}]
    hosts = ["lab1", "lab2", "library", "office1", "office2", "dorm1", "dorm2", "gate"]
    layercast.simulate("campus", None, {"events": [{"join": hosts}, *outage]}, record=tmp_path)
    *strips, links, events = figures[0].axes
    assert sorted(axes.texts[0].get_text() for axes in strips) == sorted(hosts)
    hues = [axes.lines[0].get_color() for axes in strips]
    capacities = [next(k for k in axes.lines if k.get_linestyle() == ":") for axes in strips]
    assert [line.get_color() for line in capacities] == hues and len(set(hues)) == 8
    assert capacities[-1].get_ydata()[0] == 1  # the gate's link
    assert not set(hues) & {line.get_color() for line in links.lines}
    assert [t.get_text() for t in events.get_yticklabels()] == [
        "join",
        "link fails",
        "link restored",
    ]
    assert len({(line.get_marker(), line.get_color()) for line in events.lines}) == 3


@pytest.mark.parametrize("topology", ["campus", "ring", "zoo:Abilene", "zoo:Geant2012"])
def test_a_drawn_host_keeps_clear_of_the_links_of_others(topology):
    plan = layercast.plan(topology, routing="lvmsr")
    axes = layercast.draw_plan(plan, Figure().add_subplot())
    at = {text.get_text().split("\n")[0]: np.array(text.xy) for text in axes.texts}
    steps, size = np.linspace(0, 1, 200)[:, None], np.ptp(list(at.values()), axis=0).max()
    for link in plan["links"]:
        points = at[link["from"]] + steps * (at[link["to"]] - at[link["from"]])
        for host in set(plan["hosts"]) - {link["from"], link["to"]}:
            assert np.linalg.norm(points - at[host], axis=1).min() > 0.012 * size, (
                host,
                link["id"],
            )
