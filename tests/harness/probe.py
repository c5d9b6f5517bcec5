"""A plain socket program for the lab's hosts, which shares no code with Layercast.

send GROUP RATE SECONDS            numbered packets, at a rate that counts whole frames
listen SECONDS GROUP...            count them, and print the totals as JSON
churn COUNT PAUSE GROUP...         join and leave again and again; print each join's wait
flood COUNT                        IGMP reports as fast as they go
only GROUP SOURCE                  stay a member for one source alone
frame HEX                          send one raw frame
"""

import json
import select
import signal
import socket
import struct
import sys
import time

PORT, PAYLOAD_BYTES = 5004, 1000


def interface():
    return next(index for index, name in socket.if_nameindex() if "-eth" in name)


def joined(group):
    family = socket.AF_INET6 if ":" in group else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.SOL_SOCKET, 33, 2**22)  # SO_RCVBUFFORCE
    sock.bind((group, PORT))
    packed = socket.inet_pton(family, group)
    if ":" in group:
        sock.setsockopt(
            socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, packed + struct.pack("i", interface())
        )
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, packed + bytes(4))
    return sock


def send(group, rate_bps, seconds):
    sock = socket.socket(socket.AF_INET6 if ":" in group else socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
    spacing_s, started = 8 * (PAYLOAD_BYTES + 42) / float(rate_bps), time.monotonic()
    for number in range(int(float(seconds) / spacing_s)):
        time.sleep(max(0, started + number * spacing_s - time.monotonic()))
        sock.sendto(number.to_bytes(4, "big").ljust(PAYLOAD_BYTES), (group, PORT))


def listen(seconds, *groups):
    sockets = {joined(group): group for group in groups}
    arrivals = {group: [] for group in groups}
    end = [time.monotonic() + float(seconds)]
    signal.signal(signal.SIGTERM, lambda *_: end.insert(0, 0))
    while time.monotonic() < end[0]:
        for sock in select.select(list(sockets), [], [], 0.05)[0]:
            arrivals[sockets[sock]].append(
                (int.from_bytes(sock.recv(2048)[:4], "big"), time.monotonic())
            )
    totals = {}
    for group, listed in arrivals.items():
        numbers = {number for number, _ in listed}
        span_s = listed[-1][1] - listed[0][1] if listed else 0
        totals[group] = {
            "packets": len(listed),
            "lost": max(numbers) - min(numbers) + 1 - len(numbers) if numbers else 0,
            "duplicates": len(listed) - len(numbers),
            "rate_bps": 8 * (PAYLOAD_BYTES + 42) * (len(listed) - 1) / span_s if span_s else 0,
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


def flood(count):
    sock = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP)
    report = bytes.fromhex("1600fa9aef630001")  # IGMPv2, for 239.99.0.1
    for number in range(int(count)):
        sock.sendto(report, ("239.99.0.1", 0))
        if number % 50 == 0:
            time.sleep(0.005)


def only(group, source):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    request = socket.inet_aton(group) + bytes(4) + socket.inet_aton(source)
    sock.setsockopt(socket.IPPROTO_IP, 39, request)  # IP_ADD_SOURCE_MEMBERSHIP
    time.sleep(60)


def frame(digits):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind((socket.if_indextoname(interface()), 0))
    sock.send(bytes.fromhex(digits))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
