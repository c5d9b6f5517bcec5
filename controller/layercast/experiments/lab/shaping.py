"""The commands that give an interface its capacity, delay, loss and three priority queues."""

import ctypes
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from math import inf
from pathlib import Path

from layercast.experiments.lab.namespaces import is_real_root
from layercast.experiments.playback.network import LEAST_QUEUE_BYTES, NOMINAL_PACKET_BYTES, QUEUE_S
from layercast.model.errors import InputError
from layercast.model.units import format_rate

FASTEST_BPS = 1e13
_SLOWEST_BPS = 8  # tc counts whole bytes.
# The classes that Open vSwitch's kernel datapath takes for the queues 0, 1 and 2.
_LOW, _MIDDLE, _HIGH = "1:1", "1:2", "1:3"
# A value and a mask for the IP header's second byte: DSCP 48 to 63, 40 to 47, 32 to 39, 24 to 31.
_BY_DSCP = (0xC0, 0xC0, _HIGH), (0xA0, 0xE0, _HIGH), (0x80, 0xE0, _MIDDLE), (0x60, 0xE0, _MIDDLE)
_MATCHES = {4: "protocol ip prio 1 u32 match ip", 6: "protocol ipv6 prio 2 u32 match ip6"}
_SYS_PIDFD_GETFD, _SO_SNDBUFFORCE = 438, 32


def shaper(device: str, base_groups: Iterable[str]) -> Iterator[str]:
    """Yield the commands for the HTB root that Mininet's TCLink uses, with the queues below it.

    The packets of base layers take the first queue, and so do those with a DSCP of 40 or more.
    """
    yield f"qdisc replace dev {device} root handle 5: htb default 1"
    yield f"class replace dev {device} parent 5: classid 5:1 htb rate 1gbit quantum 1600"
    yield f"qdisc replace dev {device} parent 5:1 handle 1: htb default 1"
    for priority, queue in enumerate((_HIGH, _MIDDLE, _LOW)):
        # No class ever reaches its rate, so the priorities alone decide.
        limits = f"rate 100gbit burst 10m cburst 10m quantum 1600 prio {priority}"
        yield f"class replace dev {device} parent 1: classid {queue} htb {limits}"
    add = f"filter add dev {device} parent 1:"
    for group in map(ip_address, base_groups):
        yield f"{add} {_MATCHES[group.version]} dst {group} flowid {_HIGH}"
    for value, mask, queue in _BY_DSCP:
        for family, field in ((4, "dsfield"), (6, "priority")):
            yield f"{add} {_MATCHES[family]} {field} {value:#x} {mask:#x} flowid {queue}"


def netem(delay_s: float, loss: float) -> str:
    return f"netem delay {delay_s * 1e6:.0f}us loss {loss * 100:.6f}%"


def nftables_loss(device: str, is_arriving: bool, share: float, run_length: int) -> str:
    """Return an nftables script that loses this share of the frames, at random or in runs.

    A frame that leaves is sent astray, since a drop would be an error for the sender.
    """
    table = f"table netdev loss_{device.replace('-', '_')}_{'in' if is_arriving else 'out'}"
    script = f"{table}\ndelete {table}\n"
    if not share:
        return script
    hook, verdict = ("ingress", "drop") if is_arriving else ("egress", 'fwd to "lo"')
    chosen = f"numgen random mod 1000001 < {round(share * 1e6)}"
    if run_length > 1:
        chosen = f"numgen inc mod {round(run_length / share)} < {run_length}"
    chain = f'type filter hook {hook} device "{device}" priority 0; {chosen} {verdict};'
    return f"{script}{table} {{ chain loss {{ {chain} }}; }}\n"


def check_capacity(link: str, capacity_bps: float) -> None:
    if FASTEST_BPS < capacity_bps < inf:
        most = format_rate(FASTEST_BPS)
        raise InputError(f"{link}: the lab's links have up to {most}; for more, write 'unlimited'")


def capacity(device: str, capacity_bps: float, delay_s: float, loss: float = 0) -> Iterator[str]:
    """Yield the commands that set a shaper's rate. With delay or loss, its queues are netem's."""
    rate = f"rate {max(capacity_bps, _SLOWEST_BPS):.0f}bit burst 15k cburst 15k quantum 1600"
    yield f"class replace dev {device} parent 5: classid 5:1 htb {rate}"
    size = max(LEAST_QUEUE_BYTES, int(capacity_bps / 8 * (QUEUE_S + delay_s)))
    # A drop from the tail is an error for the sender. The userspace datapath would then give up the
    # rest of its batch, whatever the priorities in it.
    leaf, first_handle = f"pfifo_head_drop limit {size // NOMINAL_PACKET_BYTES}", 10
    if delay_s or loss:  # a queue is replaced by one of another kind only under another handle
        leaf, first_handle = f"{netem(delay_s, loss)} limit {size // 1000}", 20
    for number, queue in enumerate((_LOW, _MIDDLE, _HIGH), first_handle):
        yield f"qdisc replace dev {device} parent {queue} handle {number}: {leaf}"


def enlarge_send_buffers(pid: int) -> None:
    """Let Open vSwitch's userspace datapath have more packets waiting in the ports' queues.

    It sends on all ports through one socket. Once one full queue had used up that socket's buffer,
    it would drop the packets for every queue and port alike. Linux before 5.6 is left as it is.
    """
    with suppress(OSError), open(os.pidfd_open(pid), "rb", buffering=0) as process:
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                if os.readlink(link).startswith("socket:"):
                    _enlarge(
                        ctypes.CDLL(None).syscall(
                            _SYS_PIDFD_GETFD, process.fileno(), int(link.name), 0
                        )
                    )


def _enlarge(descriptor: int) -> None:
    if descriptor >= 0:
        with socket.socket(fileno=descriptor) as sock:
            if sock.family == socket.AF_PACKET:
                # Only root may pass the limit that `net.core.wmem_max` sets.
                option = _SO_SNDBUFFORCE if is_real_root() else socket.SO_SNDBUF
                sock.setsockopt(socket.SOL_SOCKET, option, 2**28)
