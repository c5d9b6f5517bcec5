"""The control plane at scale: emulated switches against a real `layercast run`, in 13 minutes.

The switches share the machine with the controller. They keep tables, pass LLDP and answer audits,
and their hosts answer queries. Times are taken at the switches: from a report leaving, to the
host's group arriving. Joins are sent at 50 a second while plans are being made, however long the
earlier ones wait, so a stall counts against every join that it delays. The yardstick for throughput
is a bare os-ken app that sends the same number of table changes.

A failure's time runs until the tables have stood still for 250 ms. In the small case the next plan
can be ready by then, and its moves count too. Failed links stay down, so later failures find less
spare capacity. The load at rest is taken in the two minutes after three rounds of joins and leaves.
It comes from LLDP, echo requests, audits, reading counters, and members' answers to queries.
"""

import gc
import json
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from ipaddress import ip_address
from pathlib import Path
from statistics import median, quantiles

from figures import family, print_table, resident_mb
from harness.audience import Audience, groups_of
from harness.emulator import FLOW_MOD, SOURCE_PORT, Emulator, destination_of, floods, igmp_frame
from harness.packets import TO_EXCLUDE
from harness.server import free_port

PACED_JOINS, PACE_PER_S = 2048, 50  # with their leaves, as many reports as /metrics covers
FAILURES = 10
RATE, BARE_RATE = "joins and leaves per second", "the bare app's"
CHANGES = "table changes for each"
SEEN, OWN = "a join as the switch sees it", "the controller's own time"


@contextmanager
def serving(command, port, switches):
    process = subprocess.Popen([sys.executable, "-m", *command], stderr=subprocess.DEVNULL)
    try:
        for _ in range(300):
            with socket.socket() as knock:
                if not knock.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        with closing(Emulator(switches, port)) as emulator:
            yield process, emulator
    finally:
        process.kill()
        process.wait()


class Trial:
    """One controller with a tenth as many sessions as switches. Each stage yields its figures."""

    def __init__(self, process, emulator, http_port, sources):
        self.process, self.emulator, self.http_port = process, emulator, http_port
        self.audience, self.switches = Audience(emulator, len(sources)), len(emulator.degrees)
        while len(self.settle()["links"]) < len(emulator.peers):
            pass
        for dpid in sources:
            frame = igmp_frame(16 * dpid + SOURCE_PORT, ["224.0.0.251"], TO_EXCLUDE)
            emulator.packet_in(dpid, SOURCE_PORT, frame)
        self.settle()

    def crowd(self):
        self.audience.at_once(9 * self.switches)
        plans = self.settle()["counters"]["plans"]
        yield "a tenth join at once: all served after (s)", self.audience.at_once(self.switches)
        status = self.settle()
        yield "plans that they cause", status["counters"]["plans"] - plans
        yield "one plan (s)", status["plan_seconds"]
        yield "table entries", sum(switch["entries"] for switch in status["switches"])

    def single_joins(self):
        waits_ms = [1e3 * wait for wait in self.audience.paced(PACED_JOINS, PACE_PER_S)]
        yield f"{SEEN}, median (ms)", median(waits_ms)
        yield f"{SEEN}, p99 (ms)", quantiles(waits_ms, n=100)[-1]
        yield f"{SEEN}, longest (ms)", max(waits_ms)
        metrics = self.fetch("/metrics")
        for name, quantile in (("median", 0.5), ("p99", 0.99)):
            seconds = metrics.split(f'report_seconds{{quantile="{quantile}"}} ')[1].split()[0]
            yield f"{OWN}, {name} (ms)", 1e3 * float(seconds)

    def churn(self):
        rounds, memory_mb = [], []
        for _ in range(3):
            self.settle()
            rounds.append(self.audience.sustained(8))
            memory_mb.append(sum(map(resident_mb, family(self.process.pid))))
        yield from zip((RATE, CHANGES), map(median, zip(*rounds, strict=True)), strict=True)
        yield "joins never served", sum(map(len, self.audience.outstanding.values()))
        yield "memory after each round (MB)", ", ".join(f"{mb:.0f}" for mb in memory_mb)

    def rest(self):
        """For a whole query interval, so that every member answers once."""
        self.settle()
        self.emulator.run(3)
        before_s = self.processor_s()
        self.emulator.run(125)
        yield "processor at rest (%)", 100 * (self.processor_s() - before_s) / 125
        yield "entries that audits had to repair", self.settle()["counters"]["repairs"]

    def failures(self):
        repairs_ms, used, changed = zip(*(self.failure() for _ in range(FAILURES)), strict=True)
        yield (
            "the busiest link fails: the trees' changes end after, median (ms)",
            median(repairs_ms),
        )
        yield f"the same, longest of {FAILURES} (ms)", max(repairs_ms)
        yield "sessions that used it, in the first failure", used[0]
        yield "sessions that got new entries", changed[0]

    def failure(self):
        """Of the link that the most sessions use, which shows only by losing OFPPS_LIVE."""
        users = Counter(
            link
            for session in self.settle()["sessions"]
            for link in {k["id"] for layer in session["layers"] for k in layer["links"]}
        )
        name, sessions = users.most_common(1)[0]
        ends = {int(switch, 16) for switch in name.partition("#")[0].split("-")}
        added = []
        self.emulator.on_change = lambda _, message: added.append((time.monotonic(), message))
        self.emulator.cut(next(a for a, b in self.emulator.peers.items() if {a[0], b[0]} == ends))
        cut_at = time.monotonic()
        self.emulator.run(5, lambda: added and time.monotonic() - added[-1][0] > 0.25)
        added[:] = [(at, message) for at, message in added if not floods(message)]
        repair_ms = 1e3 * (added[-1][0] - cut_at)
        self.settle()
        groups = {destination_of(message) for _, message in added if message[1] == FLOW_MOD}
        return repair_ms, sessions, len({group[:3] for group in groups if group})

    def settle(self):
        while True:
            self.emulator.run(1 + self.switches / 500)
            status = json.loads(self.fetch("/api/v1/status"))
            if status["settled"]:
                return status

    def fetch(self, path):
        def get():
            with closing(HTTPConnection("127.0.0.1", self.http_port, timeout=60)) as connection:
                connection.request("GET", path)
                return connection.getresponse().read().decode()

        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(get)
            self.emulator.run(60, answer.done)
        return answer.result()

    def processor_s(self):
        stats = (Path(f"/proc/{pid}/stat").read_text() for pid in family(self.process.pid))
        ticks = sum(int(field) for stat in stats for field in stat.split()[13:15])
        return ticks / os.sysconf("SC_CLK_TCK")


@contextmanager
def trial_of(switches):
    port, http_port, sources = free_port(), free_port(), range(1, switches, 10)
    sessions = [
        {
            "name": f"s{n}",
            "source": str(ip_address("10.0.0.0") + 16 * dpid + SOURCE_PORT),
            "group": groups_of(n)[0],
        }
        for n, dpid in enumerate(sources)
    ]
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/policy.json", "w") as policy:
        json.dump({"query_interval": "125s", "sessions": sessions}, policy)
        policy.flush()
        command = ["layercast", "run", "--no-probe", f"--policy={policy.name}", f"--state={folder}"]
        command += [f"--listen=127.0.0.1:{port}", f"--http=127.0.0.1:{http_port}"]
        with serving(command, port, switches) as (process, emulator):
            yield Trial(process, emulator, http_port, sources)


def bare_rate(switches, changes_each):
    port = free_port()
    command = ["benchmarks.bare_app", str(port), str(changes_each)]
    with serving(command, port, switches) as (_, emulator):
        emulator.run(2 + switches / 200)
        audience = Audience(emulator, switches // 10)
        audience.at_once(switches)
        return audience.sustained(8)[0]


def measure(switches):
    figures = {}
    with trial_of(switches) as trial:
        for stage in (trial.crowd, trial.single_joins, trial.churn, trial.rest, trial.failures):
            print(f"{switches} switches: {stage.__name__}", file=sys.stderr)
            figures.update(stage())
    return figures | {BARE_RATE: bare_rate(switches, figures[CHANGES])}


def main():
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (8192, most_files))
    gc.disable()  # a pause in this process would count as the controller's
    small, large = measure(100), measure(1000)
    rows = ((key, small[key], large[key]) for key in small)
    print_table("Control plane", ["", "100 switches", "1,000 switches"], rows)
    ratios = [(f"{RATE} / {BARE_RATE}", large[RATE] / large[BARE_RATE])]
    for name in (SEEN, OWN):
        middle, tail = f"{name}, median (ms)", f"{name}, p99 (ms)"
        ratios.append((f"{name}: large / small", large[middle] / small[middle]))
        ratios.append((f"{name}: p99 / median", large[tail] / large[middle]))
    print_table("Ratios, in the large case", ["ratio", "value"], ratios)


if __name__ == "__main__":
    main()
