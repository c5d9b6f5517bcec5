"""`auto` against `milp`, and the codec against `galois`."""

from random import Random
from statistics import median

import numpy as np

from figures import fastest_s, print_table, resident_mb
from layercast import plan
from layercast.planner.coding import codec

SIZE, PAYLOAD_BYTES, ROUNDS = 16, 1400, 200


def planning():
    peak_mb = 0
    for method, runs in (("auto", {}), ("milp", {})):
        for nodes, seeds in ((50, 7), (300, 3)):
            for seed in range(1, seeds + 1):
                settings = {
                    "receivers": 10,
                    "layer_rates": "2M,4M,6M,8M,10M",
                    "headroom": 0,
                    "solver_limit": "300s",
                }
                document = plan(
                    f"brite:{nodes}", routing="coded", coding=method, seed=seed, **settings
                )
                runs.setdefault(nodes, []).append(
                    (document["sessions"][0]["throughput_bps"], document["plan_seconds"])
                )
        if method == "auto":
            auto, peak_mb = runs, resident_mb(field="VmHWM")
    for nodes, solved in runs.items():
        pairs = list(zip(auto[nodes], solved, strict=True))
        worst = min(quick[0] / best[0] for quick, best in pairs)
        seconds = [median(run[1] for run in listed) for listed in (auto[nodes], solved)]
        yield (
            nodes,
            len(pairs),
            worst,
            *seconds,
            median(best[1] / quick[1] for quick, best in pairs),
            peak_mb,
        )


def coding():
    import galois

    field, random = galois.GF(256), Random(1)
    payloads = np.frombuffer(random.randbytes(SIZE * PAYLOAD_BYTES), np.uint8).reshape(SIZE, -1)
    packets = codec.encode(payloads, 2 * SIZE, random)[SIZE:]
    rows = [packet.tobytes() for packet in packets]
    coefficients, theirs = field(packets[:, :SIZE]), field(payloads)

    def decode():
        decoder = codec.Decoder(SIZE)
        for row in rows:
            decoder.add(row)
        return decoder.payloads()

    def megabits_per_s(function):
        function()
        return (
            ROUNDS
            * payloads.size
            * 8e-6
            / fastest_s(lambda: [function() for _ in range(ROUNDS)], 5)
        )

    assert np.array_equal(decode(), payloads)
    reference = megabits_per_s(lambda: coefficients @ theirs)
    steps = {
        "encode": lambda: codec.encode(payloads, 2 * SIZE, random),
        "recode": lambda: codec.recode(packets, SIZE, random),
        "decode": decode,
    }
    for name, step in steps.items():
        ours = megabits_per_s(step)
        yield name, ours, reference, ours / reference


columns = [
    "nodes",
    "networks",
    "worst auto / milp",
    "auto (s)",
    "milp (s)",
    "median speed-up",
    "auto's peak MB",
]
print_table("Coded planning: 10 receivers, 5 layers", columns, planning())
print_table(
    "Sixteen fully coded packets of 1,400 bytes",
    ["step", "Mb/s", "galois's product", "ratio"],
    coding(),
)
