"""`exact` against the cubic program and 1-D clustering in C++, and the reading of rates."""

import csv
from functools import partial
from itertools import islice
from tempfile import NamedTemporaryFile

import ckwrap
import numpy as np

from figures import fastest_s, print_table, resident_mb
from layercast import partition
from layercast.formats.tables.audience import read_rates


def audience(count):
    return np.random.default_rng(1).lognormal(1.5, 0.9, count)


def rows():
    small = partial(partition, audience(3000), 5, loss_tolerance=0.2)
    exact_s, dp_s = fastest_s(small), fastest_s(partial(small, method="dp"), 1)
    yield "3,000 receivers, tolerance 0.2: dp / exact", dp_s, exact_s, dp_s / exact_s
    tolerances = np.random.default_rng(2).choice([0, 0.1, 0.2, 0.3], 3000)
    mixed = partial(small, loss_tolerance=tolerances)
    exact_s, dp_s = fastest_s(mixed), fastest_s(partial(mixed, method="dp"), 1)
    yield "3,000 receivers, mixed tolerances: dp / exact", dp_s, exact_s, dp_s / exact_s
    large, huge = audience(100_000), audience(1_000_000)
    large_s, ckwrap_s = (
        fastest_s(lambda: partition(large, 5), 5),
        fastest_s(lambda: ckwrap.ckmeans(large, 5), 5),
    )
    yield "100,000 receivers: exact / ckwrap", large_s, ckwrap_s, large_s / ckwrap_s
    huge_s = fastest_s(lambda: partition(huge, 5))
    yield "1,000,000 / 100,000 receivers", huge_s, large_s, huge_s / large_s


def reading_rows():
    """The yardstick is the least that Python can do: `csv.reader` and `float`, with no checks."""

    def bare(path):
        with open(path, newline="") as file:
            return [float(row[-1]) for row in islice(csv.reader(file), 1, None)]

    for header, line in (("rate", "{1:.4f}"), ("id,host,rate", "{0},h{0},{1:.4f}")):
        with NamedTemporaryFile("w") as file:
            lines = (line.format(*pair) for pair in enumerate(audience(1_000_000)))
            print(header, *lines, sep="\n", file=file, flush=True)
            ours_s, bare_s = (fastest_s(partial(read, file.name)) for read in (read_rates, bare))
        yield f"{header}: read_rates / bare", ours_s, bare_s, ours_s / bare_s


print_table("Partition, five layers", ["ratio", "seconds", "seconds", "value"], rows())
print(f"\nPeak memory: {resident_mb(field='VmHWM'):.0f} MB")
print_table("Reading a million rates", ["ratio", "seconds", "seconds", "value"], reading_rows())
