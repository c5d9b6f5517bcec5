"""`exact` against the cubic program, and against optimal 1-D clustering in C++."""

from functools import partial

import ckwrap
import numpy as np

from figures import fastest_s, print_table, resident_mb
from layercast import partition


def audience(count):
    return np.random.default_rng(1).lognormal(1.5, 0.9, count)


def rows():
    small = partial(partition, audience(3000), 5, loss_tolerance=0.2)
    exact_s, dp_s = fastest_s(small), fastest_s(partial(small, method="dp"), 1)
    yield "3,000 receivers, tolerance 0.2: dp / exact", dp_s, exact_s, dp_s / exact_s
    large, huge = audience(100_000), audience(1_000_000)
    large_s, ckwrap_s = (
        fastest_s(lambda: partition(large, 5), 5),
        fastest_s(lambda: ckwrap.ckmeans(large, 5), 5),
    )
    yield "100,000 receivers: exact / ckwrap", large_s, ckwrap_s, large_s / ckwrap_s
    huge_s = fastest_s(lambda: partition(huge, 5))
    yield "1,000,000 / 100,000 receivers", huge_s, large_s, huge_s / large_s


print_table("Partition, five layers", ["ratio", "seconds", "seconds", "value"], rows())
print(f"\nPeak memory: {resident_mb(field='VmHWM'):.0f} MB")
