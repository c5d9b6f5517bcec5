"""Kar and Tassiulas: Multicast Rate Control using Lagrangian Relaxation and Dynamic Programming.

The paper's network is in a figure that we lack. This one has its size, sessions, utilities and
timetable; the yardstick is the relaxed optimum, which the paper's rates stay within a layer of.
"""

import numpy as np
from scipy.optimize import minimize

from figures import print_table
from layercast import plan

LINKS = [
    ("n1", "n2", 5),
    ("n2", "n3", 4),
    ("n2", "n4", 3),
    ("n3", "i1", 5),
    ("n3", "i2", 2),
    ("n4", "i3", 5),
    ("n4", "i4", 5),
    ("n1", "i5", 5),
    ("n3", "i6", 5),
    ("n4", "i7", 1.5),
    ("a", "n1", 100),
    ("b", "n1", 100),
]
MEMBERS = {"a": ["i1", "i2", "i3", "i4"], "b": ["i5", "i6", "i7"]}
WEIGHTS = {"i4": 0.5, "i6": 0.5}
TIMETABLE = [(0, "join", h) for h in ("i1", "i2", "i3", "i6", "i7")] + [
    (30, "join", "i5"),
    (60, "join", "i4"),
    (90, "leave", "i2"),
    (120, "leave", "i6"),
]
SESSION_OF = {host: name for name, hosts in MEMBERS.items() for host in hosts}


def planned(links, events):
    hosts = sorted({end for link in links for end in link[:2] if not end.startswith("n")})
    topology = {
        "hosts": hosts,
        "links": [{"between": [a, b], "capacity": f"{c}M"} for a, b, c in links],
    }
    weighted = {host: {"weight": weight} for host, weight in WEIGHTS.items() if host in hosts}
    sessions = [
        {
            "name": n,
            "source": n,
            "utility": "log",
            "layer_rates": ["250k"] * 20,
            "receivers": weighted,
        }
        for n in MEMBERS
    ]
    script = [{"at": at, kind: host, "session": SESSION_OF[host]} for at, kind, host in events]
    document = plan(topology, {"sharing": "prices", "sessions": sessions}, {"events": script})
    return {r["host"]: r["rate_bps"] / 1e6 for s in document["sessions"] for r in s["receivers"]}


def relaxed(links, hosts):
    """Rates may be any number. On each link, each pair from the two sessions must fit."""
    above = {b: (a, capacity) for a, b, capacity in links if a.startswith("n")}
    beyond = {}
    for index, host in enumerate(hosts):
        node = host
        while node in above:
            beyond.setdefault(node, {name: [None] for name in MEMBERS})[SESSION_OF[host]].append(
                index
            )
            node = above[node][0]
    rows = [
        (np.isin(range(len(hosts)), [i, j]), 0.95 * above[node][1])
        for node, users in beyond.items()
        for i in users["a"]
        for j in users["b"]
    ]
    matrix, limits = (np.array(column, float) for column in zip(*rows, strict=True))
    weights = np.array([WEIGHTS.get(host, 1) for host in hosts])
    constraint = {"type": "ineq", "fun": lambda x: limits - matrix @ x}
    best = minimize(
        lambda x: -weights @ np.log1p(x),
        np.zeros(len(hosts)),
        bounds=[(0, 5)] * len(hosts),
        constraints=constraint,
        tol=1e-10,
    )
    return dict(zip(hosts, best.x, strict=True))


def rows(links, timetable, hosts):
    for now in sorted({at for at, *_ in timetable}):
        ours = planned(links, [event for event in timetable if event[0] <= now])
        ideal = relaxed(links, list(ours))
        yield f"{now} s", *(f"{ours[h]:.2f} ({ideal[h]:.2f})" if h in ours else "" for h in hosts)


one_link = [
    ("a", "n1", 100),
    ("b", "n1", 100),
    ("n1", "n2", 5 / 0.95),
    ("n2", "i1", 100),
    ("n2", "i6", 100),
]
print_table(
    "Two sessions on one 5 Mb/s link: Mb/s (relaxed optimum)",
    ["from", "i1", "i6"],
    rows(one_link, [(0, "join", "i1"), (0, "join", "i6")], ["i1", "i6"]),
)
print_table(
    "Two sessions with joins and leaves: Mb/s (relaxed optimum)",
    ["from", *SESSION_OF],
    rows(LINKS, TIMETABLE, list(SESSION_OF)),
)
