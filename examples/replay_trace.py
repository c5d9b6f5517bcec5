"""Replay a bandwidth trace on one receiver's link in the lab, and record what everyone gets.

    sudo .venv/bin/python examples/replay_trace.py [TRACE]

The trace is a CSV file of times and rates, or Sabre's JSON. The default is a made-up one.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean

trace = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("trace.csv")).resolve()
events = [
    {"at": 0, "join": ["h2", "h3"]},
    {"at": 0, "link": ["s4", "h3"], "trace": str(trace), "for": "60s"},
]
Path("replay.events.json").write_text(json.dumps({"events": events}))
flags = "--topo ring --layer-rates 1M,2M,4M --events replay.events.json --record replay"
subprocess.run([sys.executable, "-m", "layercast", "lab", *flags.split()], check=True)

with open("replay/receivers.csv") as file:
    rows = [row for row in csv.DictReader(file) if row["host"] == "h3"]
for column in ("planned_bps", "measured_bps"):
    print(f"h3, mean {column}: {fmean(float(row[column]) for row in rows):,.0f}")
print("The timeline is replay/timeline.png.")
