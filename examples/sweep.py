"""Draw what receivers get as more and more sessions share a random network.

    python examples/sweep.py

It writes the figure to sweep.pdf, and each run to sweep.csv. If it is interrupted, run it again.
"""

import layercast

rows = layercast.compare(
    "brite:30",
    vary={"sessions": [1, 2, 4, 8]},
    routing=["lvmsr", "shortest"],
    partition="exact",
    receivers=5,
    seeds=5,
    runs="sweep.csv",
    plot="sweep.pdf",
    measures=["mean_rate_bps", "slowest_bps", "max_flow_share"],
)
for row in rows:
    print(f"sessions {row['sessions']}, layers {row['layers']}, {row['routing']:8}", end=" ")
    print(f"{row['mean_rate_bps'] / 1e6:5.2f} ± {row['mean_rate_bps_ci'] / 1e6:.2f} Mb/s")
