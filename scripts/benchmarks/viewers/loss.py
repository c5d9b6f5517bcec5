"""Repair: a lossy viewer beside a clean one, fifty lossy receivers, and a long round trip."""

import os
import subprocess
import sys
import time
from pathlib import Path
from random import Random

from benchmarks.viewers.clips import cartoon
from benchmarks.viewers.watching import watch
from figures import print_table
from harness.lab import arc, experiment, join, star
from layercast.experiments.lab.namespaces import SCRATCH, run_in_namespaces
from layercast.experiments.lab.processes import LAYERCAST, ReceiverProcess
from layercast.experiments.lab.testbed import wait_for

LOSSES = (0, 1), (0.01, 1), (0.01, 6), (0.05, 1), (0.05, 6), (0.1, 1)  # each with its runs' length


def loss():
    def rows():
        for share, run_length in LOSSES:

            def lose(running):
                running.testbed.set_losses({arc(running, "s1", "h1"): share}, run_length)  # noqa: B023

            lossy, other = watch(cartoon(), [3.2e6] * 2, ["h1", "h2"], lose).values()
            kind = f"{share:.0%}" + (f" in runs of {run_length}" if run_length > 1 else "")
            counts = lossy.totals["lost"], lossy.totals["repaired"]
            frozen = f"{lossy.frozen_share:.1%}"
            yield kind, lossy.vmaf, frozen, *counts, other.vmaf, other.totals["repair_bytes"]

    columns = "loss", "its VMAF", "frozen", "lost", "repaired", "the other's", "its repair bytes"
    print_table("One of two viewers on 3.2 Mb/s loses packets", columns, rows())


def added_to_the_source(rates, count=50, seconds=15):
    running = experiment(star([10e6] * count), layer_rates=rates)
    hosts = [f"h{n}" for n in range(1, count + 1)]
    receivers = [r for k in range(0, count, 5) for r in join(running, *hosts[k : k + 5])]

    def source_bps():
        before, started = running.testbed.carried_bytes(), time.monotonic()
        time.sleep(seconds)
        uplink, after = arc(running, "studio", "s1"), running.testbed.carried_bytes()
        return 8 * (after[uplink] - before[uplink]) / (time.monotonic() - started)

    def total(key):
        return sum(receiver.counted()[key] for receiver in receivers)

    clean_bps = source_bps()
    running.testbed.set_losses({arc(running, "s1", host): 0.05 for host in hosts})
    time.sleep(5)
    lost, repaired = total("lost"), total("repaired")
    added = source_bps() / clean_bps - 1
    return f"{added:.1%}", f"{(total('repaired') - repaired) / (total('lost') - lost):.1%}"


def crowd():
    rows = (
        (rates, *run_in_namespaces(lambda: added_to_the_source(rates)))  # noqa: B023
        for rates in ("1500k", "3M", "570k,1500k")
    )
    columns = "layers", "added to the source's link", "of the losses repaired"
    print_table("Fifty receivers that each lose 5%", columns, rows)


def far_stream(packets=12_000, content_bytes=1428):
    """Return the share of a file's packets that are missing, with 5% of loss each way."""
    running = experiment(star([10e6], delay="20ms"), layer_rates="2M")
    assert running.testbed.emulates_delay
    running.senders["tv"].terminate()
    link = arc(running, "s1", "h1")
    running.testbed.set_losses({link: 0.05, link.reverse: 0.05})
    chunks = [Random(n).randbytes(content_bytes) for n in range(packets)]
    (SCRATCH / "in").write_bytes(b"".join(chunks))
    receiver = ReceiverProcess(running.testbed, "h1", "tv", ["--output", SCRATCH / "out"])
    wait_for(lambda: receiver.counted().get("at"), "the receiver", 60)
    running.testbed.start("studio", *LAYERCAST, "send", "tv", "--input", SCRATCH / "in").wait()
    receiver.stop()
    got = (SCRATCH / "out").read_bytes()
    arrived = [got[at : at + content_bytes] for at in range(0, len(got), content_bytes)]
    known = set(arrived)
    assert arrived == [chunk for chunk in chunks if chunk in known]
    return packets, receiver.counted()["lost"], packets - len(arrived)


def round_trip():
    """This needs netem, which user-mode Linux has."""
    in_uml = Path(__file__).parents[2] / "in-uml"
    command = "env", f"PYTHONPATH={os.environ['PYTHONPATH']}", sys.executable, "-m", __name__
    subprocess.run([in_uml, *command], check=True)


if __name__ == "__main__":
    title = "A byte stream with 40 ms of round trip, and 5% of loss each way"
    print_table(title, ("packets", "lost", "missing"), [run_in_namespaces(far_stream)])
