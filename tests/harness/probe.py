"""A plain socket program for the lab's hosts, which shares no code with Layercast.

send GROUPS RATE SECONDS [SOURCE [BYTES]]   numbered and timed packets, at a rate of whole frames
listen SECONDS GROUP...            count them, also at the host's own address; print the totals
churn COUNT PAUSE GROUP...         join and leave again and again; print each join's wait
only GROUP SOURCE                  stay a member for one source alone
without GROUP SOURCE               stay a member for all sources but one
frames RATE ROUNDS FILE [DELAY]    raw frames from a file of hex; with a delay, after link-up
sniff                              print every frame that arrives, in hex, until terminated
"""

import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from ipaddress import ip_address
from itertools import groupby, pairwise
from pathlib import Path

PORT, PAYLOAD_BYTES = 5004, 1000
# A packet has its number, the time by the clock that all hosts share, and its sender's random mark.
HEADER = struct.Struct("!Id4s")
SO_RCVBUFFORCE, MCAST_BLOCK_SOURCE, MCAST_JOIN_SOURCE_GROUP, ETH_P_ALL = 33, 43, 46, 3
SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 16


def interface():
    return next(index for index, name in socket.if_nameindex() if "-eth" in name)


def family_and_level(group):
    if ":" in group:
        return socket.AF_INET6, socket.IPPROTO_IPV6
    return socket.AF_INET, socket.IPPROTO_IP


def joined(group):
    family, level = family_and_level(group)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**22)
    sock.bind((group, PORT))
    if not ip_address(group).is_multicast:
        return sock
    packed = socket.inet_pton(family, group)
    if ":" in group:
        sock.setsockopt(level, socket.IPV6_JOIN_GROUP, packed + struct.pack("i", interface()))
    else:
        sock.setsockopt(level, socket.IP_ADD_MEMBERSHIP, packed + bytes(4))
    return sock


def paced(per_s, count):
    started = time.monotonic()
    for number in range(count):
        if (early_s := started + number / per_s - time.monotonic()) > 0:
            time.sleep(early_s)
        yield number


def send(groups, rate_bps, seconds, source=None, payload_bytes=PAYLOAD_BYTES):
    sock = socket.socket(family_and_level(groups)[0], socket.SOCK_DGRAM)
    if source:
        sock.bind((source, 0))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    per_s = float(rate_bps) / 8 / (int(payload_bytes) + 42)
    run = os.urandom(4)
    listed = groups.split(",")
    for turn in paced(per_s * len(listed), int(float(seconds) * per_s) * len(listed)):
        payload = HEADER.pack(turn // len(listed), time.monotonic(), run)
        sock.sendto(payload.ljust(int(payload_bytes)), (listed[turn % len(listed)], PORT))


def readable(sockets, seconds):
    """Each socket that has something, until the time is up or the process is terminated."""
    end = [time.monotonic() + float(seconds)]
    signal.signal(signal.SIGTERM, lambda *_: end.insert(0, 0))
    print("ready", flush=True)
    while time.monotonic() < end[0]:
        yield from select.select(sockets, [], [], 0.05)[0]
    # On a busy machine, packets may still be unread. The time limit is for streams that go on.
    last = time.monotonic() + 0.2
    while time.monotonic() < last and (waiting := select.select(sockets, [], [], 0)[0]):
        yield from waiting


def listen(seconds, *groups):
    sockets = {joined(group): group for group in groups}
    arrivals = {group: [] for group in groups}
    for sock in readable(list(sockets), seconds):
        payload, (source, *_) = sock.recvfrom(65536)
        number, sent_at, run = HEADER.unpack_from(payload.ljust(HEADER.size))
        is_whole = not payload[HEADER.size :].strip()
        arrivals[sockets[sock]].append((number, time.monotonic(), sent_at, is_whole, source, run))
    totals = {}
    for group, listed in arrivals.items():
        numbers = {number for number, *_ in listed}
        delays_ms = sorted(1e3 * (arrived_at - sent_at) for _, arrived_at, sent_at, *_ in listed)
        span_s = listed[-1][1] - listed[0][1] if listed else 0
        totals[group] = {
            "packets": len(listed),
            "lost": max(numbers) - min(numbers) + 1 - len(numbers) if numbers else 0,
            "duplicates": len(listed) - len(numbers),
            "rate_bps": 8 * (PAYLOAD_BYTES + 42) * (len(listed) - 1) / span_s if span_s else 0,
            "delay_ms": delays_ms[len(listed) // 10] if listed else None,  # without queueing
            "first": min(numbers, default=None),
            "reordered": sum(later[0] < earlier[0] for earlier, later in pairwise(listed)),
            "turns": sum(1 for _ in groupby(run for *_, run in listed)),  # of different senders
            "sources": [source for source, _ in groupby(source for *_, source, _ in listed)],
            "damaged": sum(not is_whole for *_, is_whole, _, _ in listed),
            "gap_s": max((b[1] - a[1] for a, b in pairwise(listed)), default=None),
        }
    print(json.dumps(totals))


def churn(count, pause_s, *groups):
    waits_ms = []
    for turn in range(int(count)):
        started = time.monotonic()
        sockets = [joined(group) for group in groups]
        heard = select.select(sockets[:1], [], [], 2)[0]
        waits_ms.append(1e3 * (time.monotonic() - started) if heard else None)
        time.sleep(float(pause_s))
        for sock in sockets:
            sock.close()
        time.sleep(float(pause_s) * (1 + turn * 0.618 % 1))  # never in step with a kernel's timer
    print(json.dumps(waits_ms))


def keep_filter(sock, option, group, source):
    family, level = family_and_level(group)
    head = struct.pack("H", family).ljust(8 if ":" in group else 4, b"\0")
    addresses = ((head + socket.inet_pton(family, a)).ljust(128, b"\0") for a in (group, source))
    sock.setsockopt(level, option, struct.pack("I0P", interface()) + b"".join(addresses))
    time.sleep(60)


def only(group, source):
    sock = socket.socket(family_and_level(group)[0], socket.SOCK_DGRAM)
    keep_filter(sock, MCAST_JOIN_SOURCE_GROUP, group, source)


def without(group, source):
    keep_filter(joined(group), MCAST_BLOCK_SOURCE, group, source)


def raw_socket(protocol=0):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**22)
    sock.bind((socket.if_indextoname(interface()), protocol))
    return sock


def frames(per_s, rounds, path, after_link_up_s=None):
    if after_link_up_s:
        subprocess.run(["ip", "link", "set", socket.if_indextoname(interface()), "up"], check=True)
        time.sleep(float(after_link_up_s))
    sock, listed = raw_socket(), list(map(bytes.fromhex, Path(path).read_text().split()))
    for number in paced(float(per_s), int(rounds) * len(listed)):
        sock.send(listed[number % len(listed)])


def tap():
    sock = raw_socket(ETH_P_ALL)
    sock.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    return sock


def arrived_frames(sock):
    """Yield the frames that wait at a tap, with their tags, except the host's own."""
    while select.select([sock], [], [], 0)[0]:
        frame, extras, _, (_, _, direction, *_) = sock.recvmsg(2048, 64)
        status, tag, tag_type = struct.unpack("I12xHH", extras[0][2])
        if status & TP_STATUS_VLAN_VALID:  # The kernel has taken the tag off.
            frame = frame[:12] + struct.pack("!HH", tag_type, tag) + frame[12:]
        if direction != socket.PACKET_OUTGOING:
            yield frame


def sniff():
    frames = (frame for sock in readable([tap()], 120) for frame in arrived_frames(sock))
    print(json.dumps([frame.hex() for frame in frames]))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
