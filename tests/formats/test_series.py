"""Events that replay a trace, set a loss, or let hosts come and go."""

import json
from itertools import pairwise
from statistics import fmean

import pytest

from layercast import InputError
from layercast.experiments.scenario import load_scenario
from layercast.formats.events import events_document, parse_event
from layercast.formats.value import Value
from layercast.model.script import Join

SABRE = [
    {"duration_ms": duration, "bandwidth_kbps": rate, "latency_ms": 20}
    for duration, rate in ((1500, 2500), (1000, 0), (700, 800))
]
CHURN = {"churn": "all", "for": "5000s", "stay": "30s", "away": "10s"}


def events_of(*entries, seed=1):
    return load_scenario("ring", None, {"events": list(entries)}, seed=seed).events


def replayed(tmp_path, content, encoding="utf-8", **keys):
    (tmp_path / "trace").write_bytes(content.encode(encoding))
    entry = {"at": "10s", "link": ["s2", "h1"], "trace": "trace"} | keys
    (tmp_path / "events.json").write_text(json.dumps({"events": [entry]}))
    events = load_scenario("ring", None, tmp_path / "events.json").events
    return [(event.at_s, *set(event.capacities_bps.values())) for event in events]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (json.dumps(SABRE, indent="\t"), {}),
        ("time,rate\n0,2.5M\n1.5,0\n2.5,800k", {}),
        ("Zeit;Rate (Mbit/s)\r\n0;2,5\r\n1,5;0\r\n2,5;0,8\r\n", {}),
        ("bandwidth_kbps,rssi,time_ms\n2500,-70,400\n0,-99,1900\n800,-80,2900", {}),
        ("1700000000 2500000\n1700000001.5 0\n1700000002.5 800000", {}),
        ("timestamp,kbps\n1700000000000,2500\n1700000001500,0\n1700000002500,800", {}),
        ("0s\t2.5\n1500ms\t0\n2.5s\t0.8", {"unit": "Mb/s"}),
    ],
)
def test_a_trace_in_any_form_gives_the_same_changes(tmp_path, content, keys, encoding):
    expected = [(10, 2.5e6), (11.5, 1e4), (12.5, 8e5)]
    assert replayed(tmp_path, content, encoding, **keys) == expected


def test_a_part_of_a_trace_is_replayed_at_a_scale(tmp_path):
    keys = {"skip": "1s", "for": "1.5s", "scale": 2}
    assert replayed(tmp_path, json.dumps(SABRE), **keys) == [(10, 5e6), (10.5, 1e4)]


@pytest.mark.parametrize(
    ("content", "keys", "complaint"),
    [
        ("time,rate\n0,1600\n1,900", {}, "trace:2: 1600 has no clear unit"),
        ("0,1M\n2,1M\n1,1M", {}, "trace:3: the time 1 is before"),
        ("0,1M\n1,-1M", {}, "trace:2: '-1M' is not a rate"),
        ("0,1,1M\n1,2,1M", {}, "trace:1: expected a time and a rate"),
        ("duration,rate\n1,1M\n1,2M", {}, "not its duration"),
        ('[\n{"duration_ms": 1}]', {}, "trace:2: 'bandwidth_kbps' is missing"),
        ("", {}, "holds no times and rates"),
        ("0,1M\n1,2M", {"skip": "5s"}, "events.json:1: skip: the trace's last sample is at 1 s"),
        ("", {"trace": "other"}, "events.json:1: trace: .*other: no such file"),
        ("", {"capacity": "1M"}, "unknown key 'capacity'"),
    ],
)
def test_a_doubt_about_a_trace_is_named(tmp_path, content, keys, complaint):
    with pytest.raises(InputError, match=complaint):
        replayed(tmp_path, content, **keys)


def test_a_request_cannot_name_a_trace():
    with pytest.raises(InputError, match="belong in an events file"):
        parse_event(Value.of({"link": "s1-s2", "trace": __file__}, "the event"), None, None)


def test_churn_alternates_with_the_stated_means_and_follows_its_seed():
    events = events_of(CHURN)
    assert {event.host for event in events} == {"h1", "h2", "h3"}
    stays, absences = [], []
    for host in ("h1", "h2", "h3"):
        own = [event for event in events if event.host == host]
        assert [isinstance(event, Join) for event in own] == [n % 2 == 0 for n in range(len(own))]
        spans = [later.at_s - earlier.at_s for earlier, later in pairwise(own)]
        stays, absences = stays + spans[::2], absences + spans[1::2]
    assert (fmean(stays), fmean(absences)) == pytest.approx((30, 10), rel=0.15)
    assert events == events_of(CHURN) != events_of(CHURN, seed=2) == events_of(CHURN | {"seed": 2})
    assert events_of(CHURN | {"churn": "h2"}) == tuple(e for e in events if e.host == "h2")
    with pytest.raises(InputError, match="more than 1,000,000 events"):
        events_of(CHURN | {"stay": "1ms", "away": "1ms"})


def test_written_events_read_back_as_the_same():
    scenario = load_scenario("ring")
    events = events_of(
        CHURN | {"for": "60s", "max_layers": 2},
        {"at": 1, "link": ["s2", "s1"], "capacity": ["1M", None], "loss": ["2%", 0]},
        {"at": 2, "fail": "s1-s2"},
        {"at": 3, "restore": "s1-s2"},
        {"at": 4, "traffic": ["h1", "h2"], "rate": "3M"},
    )
    assert load_scenario("ring", None, events_document(events, scenario.topology)).events == events
