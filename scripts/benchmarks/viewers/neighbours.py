"""A viewer beside a host that behaves badly."""

import sys

from benchmarks.viewers.clips import cartoon
from benchmarks.viewers.watching import watch
from figures import print_table
from harness.neighbours import NEIGHBOURS


def neighbours():
    def rows():
        for name, script in {"none": "", **NEIGHBOURS}.items():

            def start(running):
                running.testbed.start("h2", sys.executable, "-c", script)  # noqa: B023

            (seen,) = watch(cartoon(), [3.2e6, 1e6], ["h1"], start).values()
            yield name, seen.vmaf, f"{seen.frozen_share:.1%}"

    print_table("A viewer on 3.2 Mb/s, by its neighbour", ("neighbour", "VMAF", "frozen"), rows())
