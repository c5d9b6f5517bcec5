"""How far each kind of plan is from brute force, and what the searches cost on large networks.

The small networks have up to five switches and five receivers, and brute force tries rates on a
grid of 0.5 or 1 Mb/s. Chosen rates are scored by their utility, and fixed ones by their sum. In a
replicated session, everyone must get at least the slowest receiver's rate. It takes 4 minutes.
"""

import sys
from statistics import fmean

from figures import print_table
from harness.plan_kinds import KINDS, gaps_of
from layercast import plan

SEEDS = range(int(sys.argv[1]) if sys.argv[1:] else 500)
LADDER = "1M,3M,6M,12M,20M,30M"
# Each large plan, and the keys that turn it into a like one that needs no search.
LARGE = {
    "4 streams, 1,000 receivers": (
        {"topology": "brite:1000", "layers": 4, "mode": "replicated"},
        {"mode": "layered"},
    ),
    "16 streams, 400 receivers": (
        {"topology": "waxman:400", "layers": 16, "mode": "replicated"},
        {"mode": "layered"},
    ),
    "3 fixed layers, 200 of 1,000 hosts": (
        {"topology": "brite:1000", "receivers": 200, "layer_rates": "2M,4M,6M"},
        {"layer_rates": None},
    ),
    "multipath on a ladder, 10 of 50 hosts": (
        {"topology": "brite:50", "receivers": 10, "layers": 4, "multipath": True, "ladder": LADDER},
        {"ladder": None},
    ),
}


def against_brute_force():
    for kind in KINDS:
        gaps = gaps_of(kind, SEEDS)
        yield kind, 100 * fmean(map(bool, gaps)), 100 * fmean(gaps), 100 * max(gaps)


def times():
    for name, (keys, plain) in LARGE.items():
        searched_s, plain_s = (plan(**k)["plan_seconds"] for k in (keys, keys | plain))
        yield name, searched_s, searched_s / plain_s


print_table(
    f"Below brute force on {len(SEEDS)} small networks",
    ["plan", "% of networks", "mean %", "worst %"],
    against_brute_force(),
)
print_table("Large plans", ["plan", "seconds", "relative to one without the search"], times())
