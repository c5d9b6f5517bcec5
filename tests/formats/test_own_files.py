"""Topology, policy and events files."""

import json
from pathlib import Path

import pytest

from harness.networks import topology_of
from layercast import InputError, plan
from layercast.experiments.checking import check
from layercast.experiments.scenario import load_scenario
from layercast.formats.document import shipped_names
from layercast.formats.quantities import parse_rate
from layercast.formats.topology.native import native_document
from layercast.formats.topology.reading import read_topology

RELEASED = Path(__file__).parent / "released"
TOPOLOGY = """\
hosts: [studio, no, 010]  # YAML 1.1 would make false and 8 of these
links:
  - {between: [studio, Zürich], capacity: 100M}
  - {between: [Zürich, no], capacity: [8M, 1M], delay: 5ms}
  - {between: [Zürich, 010], capacity: 1.5 Mbit/s}
"""

SESSION = "sessions:\n  - {name: tv, source: a, %s}"
ADAPTIVE = "sessions:\n  - {name: tv, source: a, group: 239.1.0.1, adaptive_group: %s}"


@pytest.mark.parametrize(
    ("text", "bps"),
    [
        ("10M", 1e7),
        ("1.5 Mbit/s", 1.5e6),
        ("500kbps", 5e5),
        ("2 Gb/s", 2e9),
        ("1 MB/s", 8e6),
        ("10 MBPS", 1e7),
        ("1e6", 1e6),
        ("1_000_000", 1e6),
        ("0", 0),
    ],
)
def test_rates(text, bps):
    assert parse_rate(text) == bps


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, encoding, newline):
    path = tmp_path / "net.yaml"
    path.write_bytes(TOPOLOGY.replace("\n", newline).encode(encoding))
    network = read_topology(path).network
    assert (network.switches, network.hosts) == (("Zürich",), ("studio", "no", "010"))
    assert [link.capacity_bps for link in network.links.values()] == [
        1e8,
        1e8,
        8e6,
        1e6,
        1.5e6,
        1.5e6,
    ]


def test_json_with_tabs_round_trips(tmp_path):
    topology = read_topology("butterfly")
    (tmp_path / "net.json").write_text(json.dumps(native_document(topology), indent="\t"))
    assert read_topology(tmp_path / "net.json") == topology


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (
            "hosts: [a]\nlinks:\n  - {between: [a, s], capcity: 1M}",
            ":3: unknown key 'capcity'; did you mean 'capacity'?",
        ),
        (
            "hosts: [a]\nlinks:\n  - between: [a, s]\n    capacity: 10",
            ":4: capacity: 10 would be bits per second; add the unit",
        ),
        ("hosts: [a]\nlinks:\n  - {between: [a, s], delay: -1ms}", ":3: delay: -1ms is negative"),
        (
            "hosts: [a]\nlinks:\n  - {between: [a, s]}\n  - {between: [a, t]}",
            ":4: between: host 'a' has a second link",
        ),
        ("hosts: [a, b]\nlinks:\n  - {between: [a, s]}", ":1: hosts: host 'b' has no link"),
        ("hosts: [a]\nlinks:\n\t- {between: [a, s]}", "indent with spaces, not tabs"),
        ("hosts: [a]\nhosts: [b]", ":2: 'hosts' is given twice"),
        ("sessions:\n  - {name: tv}", ":2: sessions: 'source' is missing"),
        (
            "sessions:\n  - name: tv\n    source: a\n    routing: stiener",
            ":4: routing: unknown value 'stiener'; did you mean 'steiner'?",
        ),
        (
            "sessions:\n  - {name: tv, source: a, layers: 2, layer_rates: [1M]}",
            "either 'layers' or 'layer_rates'",
        ),
        ("sessions:\n  - {name: tv, source: a, group: 10.0.0.1}", "not a multicast address"),
        (
            "sessions:\n  - {name: tv, source: a, group: 239.255.255.255}",
            "past the last multicast address",
        ),
        (
            "sessions:\n  - {name: a, source: a, group: 239.1.1.1}\n  - {name: b, source: a, "
            "group: 239.1.1.3}",
            ":3: group: 'b' overlaps session 'a'",
        ),
        ("sessions:\n  - {name: tv, source: a, burst: 100s}", ":2: burst: must be from 10ms"),
        ("hosts: [a]\nlinks:\n  - {between: [a, s], ports: {t: p1}}", ":3: unknown key 't'"),
        (
            "hosts: [a]\nlinks:\n  - {between: [a, s], ports: vnet0}",
            ":3: ports: name each switch's port",
        ),
        (
            "hosts: [a, b]\nlinks:\n  - {between: [a, s], ports: {s: p1}}\n"
            "  - {between: [b, s], ports: {s: p1}}",
            ":4: s: two links use the port 'p1'",
        ),
        (
            "sessions:\n  - {name: tv, source: a, dscp: [46, 0]}",
            ":2: dscp: give one number, or one",
        ),
        (
            "sessions:\n  - {name: tv, source: a, dscp: 64}",
            ":2: dscp: must be a whole number from 0",
        ),
        (ADAPTIVE % "239.2.0.1, mode: layered", ":2: adaptive_group: needs 'mode: replicated'"),
        (
            ADAPTIVE % "'ff15::1', mode: replicated",
            ":2: adaptive_group: must be IPv6 if 'group' is",
        ),
        (ADAPTIVE % "239.1.0.3, mode: replicated", "overlaps its own streams at 239.1.0.3"),
        ("sessions:\n  - {name: tv, source: a, vlan: 4095}", ":2: vlan: must be a whole number"),
        (
            "sessions:\n  - {name: tv, source: a, channels: 9}\n  - {name: tv-9, source: a}",
            ":3: sessions: two sessions are named 'tv-9'",
        ),
        (
            "sessions:\n  - {name: a, source: a, group: 239.1.1.1, channels: 200}\n"
            "  - {name: b, source: a, group: 239.1.3.88}",
            ":3: group: 'b' overlaps session 'a' at 239.1.3.88",
        ),
        ("sessions:\n  - {name: tv, source: []}", ":2: source: name one source, or a list"),
        ("sessions:\n  - {name: tv, source: [a, b, a]}", ":2: source: lists 'a' twice"),
        ("sessions:\n  - {name: tv, source: [a, 239.1.1.1]}", ":2: source: 239.1.1.1 is a"),
        (SESSION % "latency: 5ms", ":2: latency: must be from 50ms to 2s"),
        (SESSION % "curve: {1M: 80}", ":2: curve: a curve has from 2 to 32 points"),
        (SESSION % "curve: {1M: 80, 2M: 70}", ":2: curve: the rates must rise, and the scores"),
        (SESSION % "curve: {1M: 80, 2M: 170}", ":2: curve: the rates must be above 0, and the"),
        (SESSION % "curve: [1M, 2M]", "expected RATE:SCORE, as in 1M:80, not '1M'"),
        ("hosts_per_port: 0", ":1: hosts_per_port: must be a whole number from 1"),
        ("querier: fd00::1", ":1: querier: MLD needs a link-local address"),
        ("querier: [10.0.0.1, 10.0.0.2]", ":1: querier: at most one IPv4"),
        ("router_ports: [eth0]", ":1: router_ports: expected SWITCH:PORT"),
        ("headroom: 5", ":1: headroom: must be below 1"),
        ("events:\n  - {at: 1s, join: a, leave: a}", ":2: events: an event has exactly one of"),
        ("sesions: []", ":1: unknown key 'sesions'; did you mean 'sessions'?"),
        ("", "the file is empty"),
        ("links: " + "[" * 60 + "]" * 60, "nested more than"),
        (
            "a0: &a0 [x, x]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40)),
            "aliases unfold",
        ),
    ],
)
def test_mistakes_name_the_file_the_line_and_the_cause(tmp_path, text, complaint):
    path = tmp_path / "input.yaml"
    path.write_text(text)
    (finding,) = check([str(path)])
    assert not finding.ok and finding.message.startswith(str(path)) and complaint in finding.message


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        ({"join": "lab"}, "unknown host 'lab'; did you mean"),
        ({"join": "lab1", "session": "tw"}, "unknown session"),
        ({"fail": ["media", "town"]}, "no link between"),
        ({"join": "studio", "session": "tv"}, "is the source"),
    ],
)
def test_events_must_match_the_topology_and_policy(event, complaint):
    with pytest.raises(InputError, match=complaint):
        plan("campus", None, {"events": [event]})


def test_sessions_without_a_group_get_ranges_that_do_not_overlap():
    sessions = [
        {"name": "a", "source": "studio"},
        {"name": "b", "source": "studio", "group": "239.10.0.2"},
    ]
    groups = [
        group
        for session in load_scenario("ring", {"sessions": sessions}).policy.sessions
        for group in session.groups
    ]
    assert len(set(groups)) == 6


def test_every_shipped_file_is_valid():
    assert all(
        plan(name)["sessions"][0]["receivers"] for name in shipped_names("layercast.topologies")
    )
    assert all(plan("campus", name)["sessions"] for name in shipped_names("layercast.policies"))


def test_files_of_the_first_release_open_whole():
    """These stay as they are: whatever users stored must open in every later release."""
    (session,) = plan(*(RELEASED / f"{kind}.yaml" for kind in ("topology", "policy", "events")))[
        "sessions"
    ]
    assert [(r["host"], r["isolated_bps"], r["rate_bps"]) for r in session["receivers"]] == [
        ("h1", 3.8e6, 3.8e6),
        ("h2", 1e6, 1e6),
    ]


def test_a_plan_takes_the_backup_once_the_first_source_is_cut_off():
    topology = topology_of("main backup h1", "main-s1:9M backup-s1:2M s1-h1")
    policy = {"headroom": 0, "sessions": [{"name": "tv", "source": ["main", "backup"]}]}
    cut = {"events": [{"join": "h1"}, {"at": "1s", "fail": ["main", "s1"]}]}
    sessions = (plan(topology, policy, events)["sessions"][0] for events in (None, cut))
    assert [(s["source"], [r["rate_bps"] for r in s["receivers"]]) for s in sessions] == [
        ("main", [9e6]),
        ("backup", [2e6]),
    ]
