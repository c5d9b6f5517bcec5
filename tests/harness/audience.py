"""The hosts of the emulated switches, which join, leave and answer queries."""

import time
from collections import deque
from functools import partial
from random import Random

from harness.emulator import GROUP_MOD, HOST_PORTS, bucket_to_host, igmp_frame
from harness.packets import IS_EXCLUDE, TO_EXCLUDE, TO_INCLUDE

WINDOW = 64  # joins outstanding, while the sustained rate is measured


def groups_of(session):
    return [f"239.1.{session}.{layer}" for layer in (1, 2, 3)]


class Audience:
    """Ten of every switch's twelve hosts are members. The others take their places in turn."""

    def __init__(self, emulator, sessions):
        self.emulator, self.waits_s, self.outstanding = emulator, [], {}
        self.changes = 0  # messages that change a table
        self._random = random = Random(2)
        hosts = [(dpid, port) for dpid in emulator.degrees for port in HOST_PORTS]
        self._session_of = {host: random.randrange(sessions) for host in hosts}
        random.shuffle(hosts)
        self._members, self._idle = {}, deque(hosts)
        emulator.on_change, emulator.on_query = self._changed, self._queried

    def join(self):
        dpid, port = host = self._idle.popleft()
        self._members[host] = None
        self.outstanding.setdefault(dpid, {})[bucket_to_host(port)] = time.perf_counter()
        self._report(host, TO_EXCLUDE)

    def leave(self):
        host = next(iter(self._members))
        del self._members[host]
        self._idle.append(host)
        self._report(host, TO_INCLUDE)

    def at_once(self, count):
        started = time.perf_counter()
        for _ in range(count):
            self.join()
        self.emulator.run(120, lambda: not self.outstanding)
        return time.perf_counter() - started

    def paced(self, count, per_s):
        """Joins keep coming however long others wait, so a stall counts for all that it delays."""
        self.waits_s = []
        for turn in range(count):
            self.emulator.after(turn / per_s, self.leave)
            self.emulator.after((turn + 0.5) / per_s, self.join)
        self.emulator.run(count / per_s + 10, lambda: len(self.waits_s) == count)
        return self.waits_s

    def sustained(self, seconds):
        """Joins and leaves per second, and table changes for each."""
        self.waits_s, self.changes, started, sent = [], 0, time.perf_counter(), 0
        while time.perf_counter() - started < seconds:
            while sent - len(self.waits_s) < WINDOW:
                self.leave()
                self.join()
                sent += 1
            self.emulator.poll(0.05)
        per_s = 2 * len(self.waits_s) / (time.perf_counter() - started)
        self.emulator.run(10, lambda: not self.outstanding)
        return per_s, self.changes / (2 * sent)

    def _report(self, host, record_type):
        dpid, port = host
        groups = groups_of(self._session_of[host])
        self.emulator.packet_in(dpid, port, igmp_frame(dpid * 16 + port, groups, record_type))

    def _queried(self, dpid, within_s):
        for port in HOST_PORTS:
            delay_s = self._random.uniform(0, within_s)
            self.emulator.after(delay_s, partial(self._answer, (dpid, port)))

    def _answer(self, host):
        if host in self._members:
            self._report(host, IS_EXCLUDE)

    def _changed(self, dpid, message):
        self.changes += 1
        if message[1] == GROUP_MOD and (waiting := self.outstanding.get(dpid)):
            for bucket in [bucket for bucket in waiting if bucket in message]:
                self.waits_s.append(time.perf_counter() - waiting.pop(bucket))
            if not waiting:
                del self.outstanding[dpid]
