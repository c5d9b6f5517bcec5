"""A viewer beside a host that behaves badly.

A slower neighbour costs a little however it behaves, since it splits the video into two layers. So
the first rows show a calm one.
"""

import sys
from functools import partial

from benchmarks.viewers.clips import cartoon
from benchmarks.viewers.watching import watch
from figures import print_table
from harness.neighbours import CALM, NEIGHBOURS

LINKS_BPS = 3.2e6, 1e6


def start(script, running):
    running.testbed.start("h2", sys.executable, "-c", script)


def neighbours():
    def rows():
        for name, script in {"watches calmly": CALM, **NEIGHBOURS}.items():
            for link_bps in LINKS_BPS:
                trouble = partial(start, script)
                (seen,) = watch(cartoon(), [3.2e6, link_bps], ["h1"], trouble).values()
                yield name, link_bps / 1e6, seen.vmaf, f"{seen.frozen_share:.1%}"

    columns = "neighbour", "its link in Mb/s", "the viewer's VMAF", "frozen"
    print_table("A viewer on 3.2 Mb/s, by its neighbour", columns, rows())
