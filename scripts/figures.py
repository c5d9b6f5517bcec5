"""Timing and printing, for the benchmarks and the papers' experiments."""

import subprocess
import time


def fastest_s(function, repeats=3):
    """The least of several timings, which is the one least disturbed."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        timings.append(time.perf_counter() - started)
    return min(timings)


def family(pid):
    """A controller and its planning process."""
    return [pid, *subprocess.check_output(["pgrep", "-P", str(pid)], text=True).split()]


def resident_mb(pid="self", field="VmRSS"):
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def print_table(title, columns, rows):
    """As Markdown, ready for the docs."""
    print(f"\n### {title}\n\n| {' | '.join(map(str, columns))} |\n|{' --- |' * len(columns)}")
    for row in rows:
        cells = (
            f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)
