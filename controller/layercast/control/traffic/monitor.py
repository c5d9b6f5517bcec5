"""Reading the switches' counters. All that the controller knows of traffic comes from here.

Once a second some switches are read whole, as many as a fixed number of counters allows: all of a
small network, and a large one in turns. Switches that seem to lose packets are read every time.
So are the few counters of the streams that are watched, or whose rates the plan depends on.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from layercast.control.changes import CountersRead, Post
from layercast.model.clock import Clock, Task
from layercast.openflow import entries, messages
from layercast.openflow.counters import SwitchCounts, by_port
from layercast.openflow.outbox import Outbox

PERIOD_S = 1.0
# These count ports and flow entries. A large network's other routine work leaves less time.
COUNTERS_PER_PERIOD, COUNTERS_IN_A_LARGE_NETWORK = 2_500, 800
LARGE_NETWORK = 300  # switches
MOST_SUSPECTS, MOST_ENTRANCES = 16, 200  # switches that are read out of turn in one period
_COUNTERS_OF_A_NEW_SWITCH = 100
_SWITCHES_PER_STEP = 16

_Request = Callable[[int], bytes]
# The shared trees have many entries, whose counters are of no use.
_ALL_FLOWS = partial(
    messages.list_flows,
    cookie=entries.OWN_COOKIE,
    mask=entries.OWN_MASK | entries.SHARED_TREE << 40,
)
_ENTRANCE_FLOWS: list[_Request] = [
    messages.list_ingress_flows,
    partial(messages.list_flows_of_kind, kind=entries.UNICAST),
]


class _Rota:
    """Gives switches in turns, and none twice in one turn."""

    def __init__(self) -> None:
        self._waiting: deque[int] = deque()

    def turn(self, dpids: Collection[int]) -> Iterator[int]:
        given: set[int] = set()
        while len(given) < len(dpids):
            if not self._waiting:
                self._waiting.extend(sorted(dpids))
            if (dpid := self._waiting.popleft()) in dpids and dpid not in given:
                given.add(dpid)
                yield dpid


class TrafficMonitor:
    """Asks the switches for their counters, and posts each switch's as `CountersRead`."""

    def __init__(
        self,
        suspects: Callable[[], Collection[int]],
        entrances: Callable[[], Collection[int]],
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        """`entrances` returns the switches at which traffic enters whose rate must be known."""
        self._suspects, self._entrances = suspects, entrances
        self._post, self._outbox, self._clock = post, outbox, clock
        self._all_switches, self._entrance_switches = _Rota(), _Rota()
        self._counter_counts: dict[int, int] = {}  # by switch, as of its last reading
        self._metered: set[int] = set()  # These switches had ingress entries when last read.
        self._being_read: set[int] = set()
        clock.every(PERIOD_S, lambda: clock.start_task(self._read_some()))

    def _read_some(self) -> Task:
        whole = dict.fromkeys([*islice(self._suspects(), MOST_SUSPECTS), *self._next_in_turn()])
        entrances = islice(self._entrance_switches.turn(self._entrances()), MOST_ENTRANCES)
        for count, dpid in enumerate(whole | dict.fromkeys(entrances), 1):
            if dpid in self._outbox.connected and dpid not in self._being_read:
                self._read(dpid, dpid in whole)
            if count % _SWITCHES_PER_STEP == 0:
                yield 0.01

    def _next_in_turn(self) -> Iterator[int]:
        is_large = len(self._outbox.connected) > LARGE_NETWORK
        counter_count, most = 0, COUNTERS_IN_A_LARGE_NETWORK if is_large else COUNTERS_PER_PERIOD
        for dpid in self._all_switches.turn(self._outbox.connected):
            yield dpid
            counter_count += self._counter_counts.get(dpid, _COUNTERS_OF_A_NEW_SWITCH)
            if counter_count >= most:
                return

    def _read(self, dpid: int, is_whole: bool) -> None:
        listings: list[_Request] = [_ALL_FLOWS] if is_whole else _ENTRANCE_FLOWS
        requests = listings + [messages.meter_statistics] * (dpid in self._metered)
        requests += [messages.port_statistics] * is_whole
        answers: dict[_Request, Sequence[Any] | None] = {}
        position = self._outbox.position

        def answered(request: _Request, body: Sequence[Any] | None) -> None:
            answers[request] = body
            if len(answers) < len(requests):
                return
            self._being_read.remove(dpid)
            if any(answers[listing] is None for listing in listings):
                return
            flows = [flow for listing in listings for flow in answers[listing] or ()]
            meters = {meter.id: meter for meter in answers.get(messages.meter_statistics) or ()}
            ports = by_port(self._outbox.ports[dpid], answers.get(messages.port_statistics) or ())
            if is_whole:
                self._counter_counts[dpid] = len(flows) + len(ports)
            has_ingress = any(entries.is_ingress(flow.cookie) for flow in flows)
            (self._metered.add if has_ingress else self._metered.discard)(dpid)
            counts = SwitchCounts(dpid, self._clock.now, position, flows, meters, ports)
            self._post(CountersRead(counts))

        self._being_read.add(dpid)
        for request in requests:
            self._outbox.ask(dpid, request, partial(answered, request))
