"""The control plane at scale: emulated switches against a real `layercast run`.

Times are taken at the switches: from a report leaving, to the host's group arriving.
"""

import json
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from ipaddress import ip_address
from pathlib import Path
from random import Random
from statistics import median, quantiles

from benchmarks.emulator import HOST_PORTS, SOURCE_PORT, Emulator, bucket_to_host, igmp_frame
from figures import print_table, resident_mb

WINDOW = 64  # joins outstanding, while the sustained rate is measured


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


@contextmanager
def serving(command, port, switches):
    process = subprocess.Popen(
        [sys.executable, "-m", *command],
        stderr=None if os.environ.get("VERBOSE") else subprocess.DEVNULL,
    )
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


class Audience:
    """Ten of every switch's twelve hosts are members. The others take their places in turn."""

    def __init__(self, emulator, sessions):
        random = Random(2)
        self.emulator, self.waits_s, self.outstanding = emulator, [], {}
        hosts = [
            (dpid, port, random.randrange(sessions))
            for dpid in emulator.degrees
            for port in HOST_PORTS
        ]
        random.shuffle(hosts)
        self.members, self.idle = deque(), deque(hosts)
        emulator.on_group = self._group_arrived

    def join(self):
        self.members.append(host := self.idle.popleft())
        self.outstanding.setdefault(host[0], {})[bucket_to_host(host[1])] = time.perf_counter()
        self._report(*host, join=True)

    def leave(self):
        self.idle.append(self.members.popleft())
        self._report(*self.idle[-1], join=False)

    def at_once(self, count):
        started = time.perf_counter()
        for _ in range(count):
            self.join()
        self.emulator.run(120, lambda: not self.outstanding)
        return time.perf_counter() - started

    def one_by_one(self, count):
        """Each join alone, a few milliseconds after a leave. Plans are being made throughout."""
        self.waits_s = []
        for _ in range(count):
            self.leave()
            self.emulator.run(0.004)
            self.join()
            self.emulator.run(5, lambda: not self.outstanding)
            self.emulator.run(0.004)
        return self.waits_s

    def sustained_per_s(self, seconds):
        self.waits_s, started, sent = [], time.perf_counter(), 0
        while time.perf_counter() - started < seconds:
            while sent - len(self.waits_s) < WINDOW:
                self.leave()
                self.join()
                sent += 1
            self.emulator.poll(0.05)
        done = 2 * len(self.waits_s) / (time.perf_counter() - started)
        self.emulator.run(10, lambda: not self.outstanding)
        return done, 2 * sent

    def _report(self, dpid, port, session, join):
        groups = [f"239.1.{session}.{layer}" for layer in (1, 2, 3)]
        self.emulator.packet_in(dpid, port, igmp_frame(dpid * 16 + port, groups, join))

    def _group_arrived(self, dpid, message):
        waiting = self.outstanding.get(dpid, {})
        for bucket in [bucket for bucket in waiting if bucket in message]:
            self.waits_s.append(time.perf_counter() - waiting.pop(bucket))
        if not waiting:
            self.outstanding.pop(dpid, None)


def family(process):
    children = subprocess.check_output(["pgrep", "-P", str(process.pid)], text=True).split()
    return [process.pid, *children]


def processor_s(process):
    fields = (Path(f"/proc/{pid}/stat").read_text().split()[13:15] for pid in family(process))
    return sum(int(ticks) for pair in fields for ticks in pair) / os.sysconf("SC_CLK_TCK")


def measure(switches):
    sessions, port, http = switches // 10, free_port(), free_port()
    sources = [10 * n + 1 for n in range(sessions)]
    policy = {
        "query_interval": "125s",  # the emulated hosts answer no queries, and must outlast the run
        "sessions": [
            {
                "name": f"s{n}",
                "source": str(ip_address("10.0.0.0") + 16 * dpid + SOURCE_PORT),
                "group": f"239.1.{n}.1",
            }
            for n, dpid in enumerate(sources)
        ],
    }

    def fetch(path):
        with closing(HTTPConnection("127.0.0.1", http, timeout=60)) as connection:
            connection.request("GET", path)
            return connection.getresponse().read().decode()

    def settle(also=lambda status: True):
        while True:
            emulator.run(1 + switches / 500)
            with ThreadPoolExecutor(1) as pool:
                answer = pool.submit(fetch, "/api/v1/status")
                emulator.run(60, answer.done)
            status = json.loads(answer.result())
            if os.environ.get("VERBOSE"):
                print(
                    time.strftime("%X"),
                    len(status["links"]),
                    status["counters"],
                    status["plan_seconds"],
                    file=sys.stderr,
                )
            if status["settled"] and also(status):
                return status

    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(policy, file)
        file.flush()
        arguments = (
            "--policy",
            file.name,
            "--listen",
            f"127.0.0.1:{port}",
            "--http",
            f"127.0.0.1:{http}",
            "--no-probe",
        )
        with serving(["layercast", "run", *arguments], port, switches) as (process, emulator):
            settle(lambda status: len(status["links"]) == len(emulator.peers))
            for dpid in sources:
                emulator.packet_in(
                    dpid, SOURCE_PORT, igmp_frame(16 * dpid + SOURCE_PORT, ["224.0.0.251"], True)
                )
            audience, figures = Audience(emulator, sessions), {}
            settle()
            audience.at_once(9 * switches)
            plans = settle()["counters"]["plans"]
            figures["a tenth of the receivers join at once: all served after (s)"] = (
                audience.at_once(switches)
            )
            status = settle()
            figures["plans that they cause"] = status["counters"]["plans"] - plans
            figures["table entries"] = sum(switch["entries"] for switch in status["switches"])
            memory_mb = [sum(map(resident_mb, family(process)))]
            waits_ms = [1e3 * wait for wait in audience.one_by_one(2048)]
            figures["one join, median (ms)"] = median(waits_ms)
            figures["one join, p99 (ms)"] = quantiles(waits_ms, n=100)[-1]
            metrics = fetch("/metrics")  # which covers exactly those joins and their leaves
            for name, quantile in (("median", 0.5), ("p99", 0.99)):
                seconds = metrics.split(f'report_seconds{{quantile="{quantile}"}} ')[1].split()[0]
                figures[f"the controller's own time, {name} (ms)"] = 1e3 * float(seconds)
            rates = []
            for _ in range(3):
                settle()
                messages = emulator.changes
                rate, count = audience.sustained_per_s(8)
                rates.append(rate)
                messages_each = (emulator.changes - messages) / count
                memory_mb.append(sum(map(resident_mb, family(process))))
            figures["joins and leaves per second"], figures["table changes for each"] = (
                median(rates),
                messages_each,
            )
            figures["joins never served"] = sum(map(len, audience.outstanding.values()))
            figures["memory after each round (MB)"] = ", ".join(f"{mb:.0f}" for mb in memory_mb)
            settle()
            emulator.run(3)
            before_s = processor_s(process)
            emulator.run(10)
            figures["processor at rest (%)"] = 10 * (processor_s(process) - before_s)
    port = free_port()
    with serving(["benchmarks.bare_app", str(port), str(messages_each)], port, switches) as (
        _,
        emulator,
    ):
        emulator.run(2 + switches / 200)
        audience = Audience(emulator, sessions)
        audience.at_once(switches)
        figures["the bare app, per second"] = audience.sustained_per_s(8)[0]
    return figures


def main():
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (8192, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    small, large = measure(100), measure(1000)
    print_table(
        "Control plane",
        ["", "100 switches", "1,000 switches"],
        ((key, small[key], large[key]) for key in small),
    )
    middle, tail = "one join, median (ms)", "one join, p99 (ms)"
    own_middle, own_tail = (f"the controller's own time, {name} (ms)" for name in ("median", "p99"))
    ratios = [
        (
            "joins and leaves per second / the bare app's",
            large["joins and leaves per second"] / large["the bare app, per second"],
        ),
        ("one join: large / small", large[middle] / small[middle]),
        ("one join: p99 / median", large[tail] / large[middle]),
        ("the controller's own time: large / small", large[own_middle] / small[own_middle]),
        ("the controller's own time: p99 / median", large[own_tail] / large[own_middle]),
    ]
    print_table("Ratios, in the large case", ["ratio", "value"], ratios)


if __name__ == "__main__":
    main()
