"""The design's promises, checked on the JSON alone, with NetworkX as the judge."""

from collections import Counter
from itertools import accumulate
from math import inf

import networkx as nx

from layercast.model.modes import REPLICATED

CLOSE = 1 + 1e-9
MAX_REPAIR_SHARE = 0.5


def usable_bps(link, headroom):
    capacity = inf if link["capacity_bps"] is None else link["capacity_bps"]
    return capacity * (1 - headroom) if link["up"] else 0.0


def widest_rates_bps(document, source, max_delay_ms, headroom):
    """For each node that can be reached in time. Adds the links by their width, widest first."""
    graph, rates_bps = nx.MultiDiGraph(), {}
    graph.add_node(source)
    for width in sorted({usable_bps(k, headroom) for k in document["links"]} - {0}, reverse=True):
        for link in document["links"]:
            if usable_bps(link, headroom) == width:
                graph.add_edge(link["from"], link["to"], weight=link["delay_ms"])
        delays = nx.single_source_dijkstra_path_length(graph, source)
        in_time = (node for node, delay_ms in delays.items() if delay_ms <= max_delay_ms * CLOSE)
        rates_bps = dict.fromkeys(in_time, width) | rates_bps
    return rates_bps


def max_flow_bps(document, source, host, headroom):
    graph = nx.DiGraph()
    graph.add_nodes_from((source, host))
    for link in document["links"]:
        before = graph.get_edge_data(link["from"], link["to"], {"capacity": 0})["capacity"]
        capacity = before + round(usable_bps(link, headroom))
        graph.add_edge(link["from"], link["to"], capacity=capacity)
    return nx.maximum_flow_value(graph, source, host)


def check_promises(document, policy, damped=(), lossy=()):
    links = {(link["id"], link["from"]): link for link in document["links"]}
    loads = Counter()
    has_plain_groups = any(group["rate_bps"] for group in document.get("plain_groups", ()))
    for listed, session in zip(document["sessions"], policy.sessions, strict=True):
        for layer in listed["layers"]:
            for link in layer["links"]:
                loads[link["id"], link["from"]] += link["rate_bps"]
        _check_receivers(listed, session, links)
        is_alone = len(policy.sessions) == 1
        if policy.sharing == "max-min" and not session.is_coded:
            bound_ms = session.audience.max_delay_s * 1e3
            widest = widest_rates_bps(document, listed["source"], bound_ms, policy.headroom)
            for receiver in listed["receivers"]:
                ends = document, listed["source"], receiver["host"]
                alone_bps = widest.get(receiver["host"], 0.0)
                least_bps = most_bps = alone_bps
                if alone_bps and session.uses_multipath:
                    most_bps = max_flow_bps(*ends, policy.headroom)
                    least_bps = most_bps if session.audience.max_delay_s == inf else alone_bps
                if (session.name, receiver["host"]) in damped:
                    least_bps = receiver["rate_bps"]  # Damping holds it at this rate.
                if (session.name, receiver["host"]) in lossy:
                    least_bps /= 1 + MAX_REPAIR_SHARE
                if has_plain_groups:
                    least_bps = 0  # They take their shares also from a receiver that is alone.
                assert least_bps * 0.999999 <= receiver["alone_bps"] <= most_bps * 1.000001, (
                    receiver
                )
                if is_alone and not has_plain_groups:
                    assert receiver["isolated_bps"] == receiver["alone_bps"], receiver
    tolerance = max(session.audience.loss_tolerance for session in policy.sessions)
    for key, link in links.items():
        others_bps = link.get("plain_bps", 0) + link.get("feeds_bps", 0)
        assert abs(link["load_bps"] - loads[key] - others_bps) < 1e-3
        assert loads[key] <= usable_bps(link, policy.headroom) / (1 - tolerance) * CLOSE, link
        if repair_bps := link.get("repair_bps"):  # It may use the headroom.
            assert link["load_bps"] + repair_bps <= usable_bps(link, 0) + 10, link


def _check_receivers(listed, session, links):
    rates = [layer["rate_bps"] for layer in listed["layers"]]
    for number, layer in enumerate(listed["layers"], 1):
        holders = [r for r in listed["receivers"] if number in r["layer_numbers"]]
        graph = nx.DiGraph()
        graph.add_node(listed["source"])
        for link in layer["links"]:
            before = graph.get_edge_data(link["from"], link["to"], {"capacity": 0})["capacity"]
            delay_ms = links[link["id"], link["from"]]["delay_ms"]
            graph.add_edge(
                link["from"], link["to"], capacity=before + round(link["rate_bps"]), delay=delay_ms
            )
        if session.is_coded:
            for receiver in holders:
                flow = nx.maximum_flow_value(graph, listed["source"], receiver["host"])
                assert flow >= layer["rate_bps"] - 100
                assert receiver["delay_ms"] <= session.audience.max_delay_s * 1e3 * CLOSE
            continue
        assert nx.is_arborescence(graph) and len(layer["links"]) == len(graph) - 1
        leaves = {node for node in graph if not graph.out_degree(node)} - {listed["source"]}
        assert leaves == {receiver["host"] for receiver in holders}, "non-members get nothing"
        delays = nx.single_source_dijkstra_path_length(graph, listed["source"], weight="delay")
        assert all(delays[leaf] <= session.audience.max_delay_s * 1e3 * CLOSE for leaf in leaves)
    for receiver in listed["receivers"]:
        held = receiver["layer_numbers"]
        if session.mode.needs_lower_layers:
            assert held == list(range(1, len(held) + 1))
            assert receiver["rate_bps"] == sum(rates[: len(held)])
            if not (session.is_coded or session.uses_multipath):
                most_bps = min(receiver["isolated_bps"], session.rates.max_bps)
                due = sum(total <= most_bps * CLOSE for total in accumulate(rates))
                assert len(held) >= due, f"{receiver} is left short"
        if session.mode == REPLICATED:
            assert len(held) <= 1
        if rates and len(rates) not in held:
            assert receiver["reason"]
