"""How much faster than real time the simulation is, and how it grows with the simulated time."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import NamedTemporaryFile

from figures import print_table

LAYERCAST = str(Path(sys.executable).with_name("layercast"))


def churn(seconds):
    """Return the mean number of viewers, and the command's time and greatest memory."""
    events = {"events": [{"churn": "all", "for": f"{seconds}s", "stay": "60s", "away": "60s"}]}
    with NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(events, file)
        file.flush()
        flags = "--topo=waxman:100", f"--events={file.name}", f"--seconds={seconds}", "--json"
        started = time.perf_counter()
        process = subprocess.Popen([LAYERCAST, "simulate", *flags], stdout=subprocess.PIPE)
        receivers = json.load(process.stdout)["over_time"]["receivers"]
        _, _, used = os.wait4(process.pid, 0)
    viewers = sum(receiver["watched_s"] for receiver in receivers) / seconds
    return viewers, time.perf_counter() - started, used.ru_maxrss / 1024


def rows():
    for seconds in (150, 300, 600, 1200):
        viewers, took_s, megabytes = churn(seconds)
        yield seconds, viewers, took_s, seconds / took_s, megabytes


titles = ["simulated s", "viewers", "took s", "times real time", "MB"]
print_table("Churn on waxman:100", titles, rows())
