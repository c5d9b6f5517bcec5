"""Networks and policies, written out or drawn from a seed, as the data of their files."""

from random import Random

from layercast.formats.topology.reading import read_topology


def topology_of(hosts, links):
    """From "studio h1" and "studio-s1:20M s1-h1", where a capacity may be left out."""
    listed = (link.partition(":") for link in links.split())
    return {
        "hosts": hosts.split(),
        "links": [
            {"between": ends.split("-"), "capacity": rate or None} for ends, _, rate in listed
        ],
    }


def two_paths(first="10M", second="10M", detour=False):
    """From s1 to s4 through s2, or through s3. As a `detour`, the second path is a link longer."""
    last = f"s3-s5:{second} s5-s4:{second}" if detour else f"s3-s4:{second}"
    hosts = "a-s1:50M b-s1:50M h1-s4:50M h2-s4:50M"
    return topology_of("a b h1 h2", f"{hosts} s1-s2:{first} s2-s4:{first} s1-s3:{second} {last}")


def random_topology(random: Random, switches=7, receivers=6, one_way=0.1):
    names = [f"s{n}" for n in range(switches)]
    pairs = [(random.choice(names[:n]), names[n]) for n in range(1, switches)]
    pairs += [tuple(random.sample(names, 2)) for _ in range(switches)]

    def rate():
        return f"{random.choice([1, 1.5, 2, 3, 5, 8, 10])}M"

    links = [
        {
            "between": list(pair),
            "capacity": [rate(), 0 if random.random() < one_way else rate()],
            "delay": f"{random.randint(1, 9) / 10}ms",  # tenths, which floats do not add exactly
            "cost": random.randint(1, 9),
        }
        for pair in pairs
    ]
    hosts = ["a", "b", *(f"h{n}" for n in range(receivers))]
    for host in hosts:
        capacity = "20M" if host in "ab" else rate()
        links.append({"between": [host, random.choice(names)], "capacity": capacity})
    return {"hosts": hosts, "links": links}


def random_session(random: Random, name, source, **keys):
    session = {"name": name, "source": source}
    if random.random() < 0.4:
        session["layer_rates"] = [
            "0.475M",
            "0.95M",
            "1.425M",
        ]  # sums that equal a link's usable rate
    else:
        session["layers"] = random.randint(1, 4)
        session["partition"] = random.choice(["exact", "exact", "dp", "lmmc", "equal"])
    if random.random() < 0.5:
        session["max_delay"] = f"{random.randint(6, 20) / 10}ms"
    session["routing"] = random.choice(["steiner", "lvmsr", "shortest"])
    return session | keys


def random_policy(random: Random, sessions=None, **keys):
    sources = "ab"[: sessions or random.randint(1, 2)]
    return {"sessions": [random_session(random, f"from-{s}", s, **keys) for s in sources]}


def random_sessions(topology, seed, count=None, receivers=(3, 5), **keys):
    """The policy and the events for sessions between a named topology's hosts, without headroom."""
    random, hosts = Random(seed), read_topology(topology, seed=seed).network.hosts
    sessions, events = [], []
    for n in range(count or random.randint(6, 12)):
        source, *joining = random.sample(hosts, 1 + random.randint(*receivers))
        sessions.append({"name": f"s{n}", "source": source, "layers": 8} | keys)
        events += [{"join": host, "session": f"s{n}"} for host in joining]
    return {"headroom": 0, "sessions": sessions}, {"events": events}
