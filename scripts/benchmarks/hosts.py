"""How quickly the commands start, and what `send` and `receive` carry on loopback."""

import json
import subprocess
import sys
from pathlib import Path

from figures import fastest_s, print_table

LAYERCAST = str(Path(sys.executable).with_name("layercast"))
LOOPBACK = (
    "tv",
    "--interface",
    "lo",
    "--group",
    "239.10.0.1",
    "--layer-rates",
    "20M,30M,50M",
    "--json",
)


def run_s(*command):
    return fastest_s(lambda: subprocess.run(command, capture_output=True, check=True), 15)


def starts():
    bare_s = run_s(sys.executable, "-c", "import argparse")
    commands = {
        "--help": ["--help"],
        "send, to its first packet and out": ["send", *LOOPBACK, "--seconds", "0.0001"],
        "receive, to its join and out": ["receive", *LOOPBACK, "--seconds", "0.0001"],
        "relay --help": ["relay", "--help"],
    }
    for name, arguments in commands.items():
        seconds = run_s(LAYERCAST, *arguments)
        yield name, 1e3 * seconds, 1e3 * bare_s, seconds / bare_s


def loopback():
    sender = subprocess.Popen(
        [LAYERCAST, "send", *LOOPBACK, "--seconds", "12"], stdout=subprocess.DEVNULL
    )
    totals = json.loads(
        subprocess.check_output([LAYERCAST, "receive", *LOOPBACK, "--seconds", "10"])
    )
    sender.wait()
    yield totals["measured_bps"] / 1e6, totals["packets"], totals["lost"], totals["duplicates"]


print_table("Start-up", ["command", "ms", "bare Python (ms)", "ratio"], starts())
print_table("100 Mb/s on loopback for 10 s", ["Mb/s", "packets", "lost", "twice"], loopback())
