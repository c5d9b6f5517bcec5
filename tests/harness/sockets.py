"""What the lab's hosts do without Layercast's agents: `probe.py`, from the test's side."""

import ctypes
import json
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import packets
from harness.probe import arrived_frames, paced, tap
from layercast.experiments.lab.processes import scratch_file

PROBE = (sys.executable, str(Path(__file__).with_name("probe.py")))
_MARK, _BROADCAST = b"\x88\xb6a test", b"\xff" * 6


def probe(testbed, host, *arguments):
    """Returns once a probe that listens is ready to."""
    process = testbed.start(host, *PROBE, *arguments, stdout=subprocess.PIPE, bufsize=0)
    if arguments[0] in ("listen", "sniff"):
        assert process.stdout.readline() == b"ready\n"
    return process


def result(process):
    return json.loads(process.communicate(timeout=120)[0].splitlines()[-1])


def stopped(process):
    process.terminate()
    return result(process)


def is_flawless(totals):
    """Whether each group that a listener joined arrived, with nothing lost or doubled."""
    return all(t["packets"] and not t["lost"] and not t["duplicates"] for t in totals.values())


def send_frames(testbed, host, frames, per_s=200, rounds=1, after_link_up_s=""):
    path = Path(scratch_file(".hex"))
    path.write_text("\n".join(frame.hex() for frame in frames))
    return probe(testbed, host, "frames", per_s, rounds, path, after_link_up_s)


@contextmanager
def sniffing(testbed, host):
    """Gives a list that holds, after the block, the frames that came down the host's wire."""
    sniffer, frames = probe(testbed, host, "sniff"), []
    yield frames
    frames += map(bytes.fromhex, stopped(sniffer))


def streams_in(frames):
    """The groups of a probe's numbered packets, whether or not the host's kernel wanted them."""
    headers = (h for h in map(packets.header_fields, frames) if h.get("udp_dst") == 5004)
    return {header.get("ipv4_dst") or header["ipv6_dst"] for header in headers}


def shell(testbed, host, *lines):
    assert testbed.start(host, "sh", "-ec", "\n".join(lines)).wait() == 0


def enable_ipv6(testbed):
    """The hosts become fd00::1, fd00::2 and so on."""
    for number, host in enumerate(testbed.topology.network.hosts, 1):
        settings = f"net.ipv6.conf.{host}-eth0"
        shell(
            testbed,
            host,
            f"sysctl -q {settings}.accept_dad=0 {settings}.disable_ipv6=0",
            f"ip address add fd00::{number}/64 dev {host}-eth0 nodad",
        )


def answers_ping(testbed, host, address):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return testbed.start(host, "ping", "-c1", "-W1", address, **quiet).wait() == 0


def counted(testbed, hosts, *groups, seconds=1.5):
    """What each of the hosts counts of the groups, when all listen at the same time."""
    listeners = {host: probe(testbed, host, "listen", seconds, *groups) for host in hosts}
    return {host: result(listener) for host, listener in listeners.items()}


def arrives_whole(totals, at_least=20):
    """Whether every host has counted this many packets of every group, and none twice or never."""
    enough = all(
        t["packets"] >= at_least for by_group in totals.values() for t in by_group.values()
    )
    assert enough and all(map(is_flawless, totals.values())), totals
    return True


def _tap_on(testbed, host):
    """A raw socket in a host's namespace. A thread enters that, so no program has to start."""

    def enter_and_open():
        with open(f"/proc/{testbed.net[host].pid}/ns/net") as namespace:
            assert not ctypes.CDLL(None).setns(namespace.fileno(), 0)
        return tap()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_open).result()


def exchanged(testbed, hosts, tags=("",), to=None):
    """Count who gets whose frames with which tags, when each host sends three with each tag."""
    macs = {host: bytes.fromhex(testbed.net[host].MAC().replace(":", "")) for host in hosts}
    frames = [
        (
            host,
            target + macs[host] + bytes.fromhex(tag) + _MARK + f"{host} {tag}|".encode().ljust(50),
        )
        for host in hosts
        for target in ([macs[other] for other in to if other != host] if to else [_BROADCAST])
        for tag in tags
    ]
    with ExitStack() as stack:
        taps = {host: stack.enter_context(_tap_on(testbed, host)) for host in hosts}
        for number in paced(500, 3 * len(frames)):
            host, frame = frames[number % len(frames)]
            taps[host].send(frame)
        answers_ping(testbed, hosts[0], testbed.net[hosts[1]].IP())  # It follows those frames.
        return Counter(
            (content.partition(b"|")[0].decode(), host, head[12:].hex())
            for host, sock in taps.items()
            for head, mark, content in (frame.partition(_MARK) for frame in arrived_frames(sock))
            if mark and head[:6] in (_BROADCAST, macs[host])
        )
