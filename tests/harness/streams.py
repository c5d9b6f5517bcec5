"""Where a session's packets go in a simulation, by what its sender and relays were told to send."""

from collections import Counter, defaultdict

from layercast.experiments.simulation.senders import SOURCE_PORT
from layercast.wire.repair import REPAIR_PORT

ROUNDING = 2e-5  # of a substream's share, which the sender is told as a whole number


def trace_layers(simulation, session, loads, last_told):
    """Yield the index of each layer with the hosts that could play it, and add up the ports' loads.

    Each host comes with the address at which it gets the layer. A layer is traced even while its
    sender pauses it, for which `last_told` keeps the offers from call to call.
    """
    source = simulation.source_of(session)
    told = simulation.hosts[source].announcements.get(("send", session.name))
    sending_bps = dict(enumerate(simulation.sending_bps(session)))
    last_told |= {(session.name, k): offer for k, offer in enumerate(told.layers if told else ())}
    for layer, group in enumerate(session.groups):
        rate_bps, offer = sending_bps.get(layer, 0.0), last_told.get((session.name, layer))
        if offer and offer.substreams:
            offer = offer._replace(rate_bps=rate_bps)
            yield layer, _decoders(simulation, session, layer, offer, loads)
        else:
            yield layer, _send(simulation, source, group, SOURCE_PORT, rate_bps, loads)


def _send(simulation, sender, group, port, rate_bps, loads):
    trace = simulation.trace(sender, group, source_port=port)
    assert set(trace.copies.values()) <= {1}, "a host gets a packet twice"
    for exit_port in trace.crossed:
        loads[exit_port] += rate_bps
    return {host: fields["ipv4_dst"] for host, fields in trace.fields.items()}


def _decoders(simulation, session, layer, offer, loads):
    """Return the hosts whose substreams add up to whole generations of a coded layer."""
    total = sum(part.weight for part in offer.substreams)
    waiting = [(simulation.source_of(session), part) for part in offer.substreams]
    for relay in (host for host in simulation.hosts.values() if host.is_relay):
        told = relay.announcements.get(("relay", session.name))
        if told and layer < len(told.layers):
            waiting += [(relay.name, part) for part in told.layers[layer].substreams]
    ports, packets = defaultdict(set), Counter()  # that reach each host
    while ready := [(h, p) for h, p in waiting if ports[h].issuperset(dict(p.inputs))]:
        for sender, part in ready:
            waiting.remove((sender, part))
            rate_bps = offer.rate_bps * (part.weight / total - ROUNDING)
            for host in _send(simulation, sender, offer.group, part.port, rate_bps, loads):
                ports[host].add(part.port)
                packets[host] += part.weight
    needed = offer.generation or total
    return {host: offer.group for host, count in packets.items() if count >= needed}


def repair_reaching(simulation, session, layer):
    """Return the trace of one of a layer's repair packets."""
    source, group = simulation.source_of(session), session.groups[layer]
    return simulation.trace(source, group, source_port=REPAIR_PORT)
