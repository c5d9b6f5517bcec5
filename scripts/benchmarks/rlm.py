"""What receivers get under RLM with several tunings, so that the baseline has its best one.

Full links drop the highest layers first, so receivers that never left a layer would have the best
picture. That is `pim`. The best tuning is the one with the most useful rate at under 2% of loss.
"""

from itertools import product

import layercast
from figures import print_table
from layercast.hosts.adaptation.rlm import Tuning, rlm

OF_NS2 = Tuning(5, 60, 5, 2, 0.25)
TUNINGS = [
    OF_NS2,
    *(
        Tuning(shortest_s, 60, detection_s, 0.4 * detection_s, threshold)
        for shortest_s, (detection_s, threshold) in product(
            (0.25, 0.5, 1), ((1, 0.1), (2, 0.1), (3, 0.1), (2, 0.25))
        )
    ),
]


def tuned(tuning):
    def adaptation(viewer):
        return rlm(viewer, tuning)

    return adaptation


def rows():
    for tuning in TUNINGS:
        (row,) = layercast.compare(
            "campus",
            events="busy",
            access="lognormal:3M,1",
            scheme=tuned(tuning),
            simulate=True,
            seeds=6,
        )
        name = "default" if tuning == Tuning() else "ns-2" if tuning == OF_NS2 else ""
        yield name, *tuning, row["useful_rate_bps"] / 1e6, row["quality"], 100 * row["loss"]


print_table("RLM on campus", ["", *Tuning._fields, "useful Mb/s", "quality", "loss %"], rows())
