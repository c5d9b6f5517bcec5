from itertools import combinations
from random import Random

import numpy as np
import pytest

from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.planner.coding import codec
from layercast.planner.coding.sizes import anneal
from layercast.planner.compose import compose

FIELD = pytest.importorskip("galois").GF(256, compile="python-calculate")


def matrix(random, rows, columns):
    return np.frombuffer(random.randbytes(rows * columns), np.uint8).reshape(rows, columns)


@pytest.mark.parametrize("shape", [(1, 1, 1), (16, 16, 61), (5, 9, 24)])
def test_the_product_is_galoiss(shape):
    random = Random(1)
    left, right = matrix(random, *shape[:2]), matrix(random, *shape[1:])
    assert np.array_equal(codec.multiply(left, right), FIELD(left) @ FIELD(right))


def test_recoded_packets_are_true_combinations_and_decode_in_any_order():
    random = Random(2)
    payloads = matrix(random, 8, 20)
    packets = codec.recode(codec.encode(payloads, 14, random)[4:], 12, random)
    assert np.array_equal(FIELD(packets[:, :8]) @ FIELD(payloads), packets[:, 8:])
    decoder = codec.Decoder(8)
    for index in random.sample(range(12), 12):
        decoder.add(packets[index].tobytes())
    assert np.array_equal(decoder.payloads(), payloads)


def test_the_decoder_knows_rank_as_galois_does():
    random = Random(3)
    for _ in range(20):
        rows, decoder = matrix(random, 6, 7) & 1, codec.Decoder(6)
        assert sum(decoder.add(row.tobytes()) for row in rows) == np.linalg.matrix_rank(
            FIELD(rows[:, :6])
        )


def test_annealing_finds_a_peak_and_keeps_the_total():
    def worth(sizes):
        return -sum(abs(size - ideal) for size, ideal in zip(sizes, (1, 7, 4), strict=True))

    assert anneal((4, 4, 4), 1, worth, Random(1), 500, enough=0) == (1, 7, 4)


@pytest.mark.parametrize(("relays", "pick"), [(3, 2), (4, 2), (5, 3), (4, 3)])
def test_planned_substreams_carry_a_generation_to_every_receiver(relays, pick):
    """Combination networks: each receiver hangs from `pick` of the middle switches."""
    arcs = [("S", "hub", f"{pick}M"), *(("hub", f"m{n}", "1M") for n in range(relays))]
    sinks = {
        "t" + "".join(map(str, chosen)): chosen for chosen in combinations(range(relays), pick)
    }
    arcs += [(f"m{n}", sink, "1M") for sink, chosen in sinks.items() for n in chosen]
    links = [{"between": [a, b], "capacity": [c, 0]} for a, b, c in arcs] + [
        {"between": [f"h{n}", n]} for n in ("S", *sinks)
    ]
    settings = Value.of({"routing": "coded", "headroom": 0}, "test").mapping()
    problem = load_scenario(
        {"hosts": [f"h{n}" for n in ("S", *sinks)], "links": links}, settings=settings
    ).problem()
    (layer,) = compose(problem).sessions[0].layers
    assert layer.rate_bps == pick * 1e6 and layer.generation
    random = Random(5)
    payloads = matrix(random, layer.generation, 10)
    from_source = iter(
        codec.encode(payloads, sum(s.packets for s in layer.substreams if not s.inputs), random)
    )
    carried = []
    for substream in layer.substreams:
        if substream.inputs:
            carried.append(
                codec.recode(
                    np.vstack([carried[i] for i in substream.inputs]), substream.packets, random
                )
            )
        else:
            carried.append([next(from_source) for _ in range(substream.packets)])
    for sink in sinks:
        decoder = codec.Decoder(layer.generation)
        for substream, packets in zip(layer.substreams, carried, strict=True):
            if any(arc.head == f"h{sink}" for arc in substream.arcs):
                for packet in packets:
                    decoder.add(packet.tobytes())
        assert decoder.complete and np.array_equal(decoder.payloads(), payloads)
