"""The capacity that repair packets take, which go only to the receivers that lose packets."""

from collections import Counter
from collections.abc import Collection, Mapping
from math import exp, prod

from layercast.model.network import Arc
from layercast.model.plan import SessionPlan, summed_loads_bps

# Few shares are possible, so that a loss which wavers changes no plan.
SHARES = 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5
HIGHEST_LOSS = 0.22  # No host is given more repair than this loss takes.
MARGIN = 1.3  # for repair packets that are lost themselves, and for bad luck
USUAL_BLOCK_PACKETS = 24.0


def repair_share(losses: Collection[float], block_packets: float = USUAL_BLOCK_PACKETS) -> float:
    """Return the share of a layer's rate to keep for receivers with these independent losses.

    A block needs as many repair packets as its unluckiest receiver has lost, and no more.

    >>> repair_share([0.05]), repair_share([0.05] * 50)
    (0.1, 0.25)
    """
    means = Counter(round(min(loss, HIGHEST_LOSS), 3) * block_packets for loss in losses)
    needed = MARGIN * _expected_most(means) / block_packets
    return next((share for share in SHARES if share >= needed), SHARES[-1])


def loads_with_repair_bps(plan: SessionPlan) -> Mapping[Arc, float]:
    """Return the rate that the layers put on each arc, with the room that is kept for repair."""
    loads_bps = dict(summed_loads_bps(plan.layers))
    lossy = [receiver for receiver in plan.receivers if receiver.member.repair_share]
    for k, layer in enumerate(plan.layers if lossy else ()):
        parent = {arc.head: arc for arc in layer.substreams[0].arcs}
        shares: dict[Arc, float] = {}
        for member in (receiver.member for receiver in lossy if k in receiver.layers):
            node = member.node
            while (arc := parent.get(node)) and shares.get(arc, 0.0) < member.repair_share:
                shares[arc], node = member.repair_share, arc.tail
        for arc, share in shares.items():
            loads_bps[arc] = loads_bps.get(arc, 0.0) + share * layer.rate_bps
    return loads_bps


def _expected_most(counts: Mapping[float, int]) -> float:
    """Return the expected maximum of Poisson variables, given how many have each mean."""
    chances = {mean: exp(-mean) for mean in counts}  # of exactly n
    at_most, expected, n = dict(chances), 0.0, 0
    while (beyond := 1 - prod(at_most[mean] ** count for mean, count in counts.items())) > 1e-3:
        expected, n = expected + beyond, n + 1
        for mean in counts:
            chances[mean] *= mean / n
            at_most[mean] += chances[mean]
    return expected
