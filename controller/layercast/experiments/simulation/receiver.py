"""A model of `layercast receive`, which takes the real one's decisions and counts rates."""

from collections import deque
from collections.abc import Callable
from random import Random
from typing import Any

from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.agent import Agent
from layercast.experiments.simulation.counts import Count
from layercast.experiments.simulation.host import Host
from layercast.experiments.simulation.reception import Rates, Reception
from layercast.experiments.simulation.senders import Sender
from layercast.hosts.adaptation.viewer import Adaptation
from layercast.hosts.losses import QUEUE_S, WINDOW_S, Window
from layercast.hosts.subscriber import Outlets, Subscriber
from layercast.wire.agent import Announcement, Hello

_REMEMBERED_READINGS = 240


class Totals:
    """A simulated receiver's counters, with their recent readings."""

    def __init__(self, agenda: Agenda) -> None:
        self.received, self.lost, self.repaired, self.duplicates = (Count() for _ in range(4))
        self._agenda, self._started_at = agenda, agenda.now
        self._first_packet_ms: float | None = None
        self._readings = deque([(agenda.now, 0.0)], maxlen=_REMEMBERED_READINGS)

    def set_rates(self, rates: list[Rates]) -> None:
        now = self._agenda.now
        byte_count, packets, *others = (
            sum(column) for column in [*zip(Rates(), *rates, strict=True)][:5]
        )
        self.received.set_rate(packets, byte_count, now)
        for count, rate in zip((self.lost, self.repaired, self.duplicates), others, strict=True):
            count.set_rate(rate, 0.0, now)
        if packets and self._first_packet_ms is None:
            self._first_packet_ms = 1e3 * (now - self._started_at)

    def read(self) -> dict[str, Any]:
        now = self._agenda.now
        packets, byte_count = self.received.read(now)
        self._readings.append((now, byte_count))
        return {
            "at": now,
            "started_at": self._started_at,
            "bytes": byte_count,
            "packets": int(packets),
            "lost": int(self.lost.read(now)[0]),
            "repaired": int(self.repaired.read(now)[0]),
            "duplicates": int(self.duplicates.read(now)[0]),
            "first_packet_ms": self._first_packet_ms,
        }

    def rate(self, since: float) -> float:
        now = self._agenda.now
        at, earlier = next((r for r in self._readings if r[0] >= since), (now, 0.0))
        return (self.received.read(now)[1] - earlier) / (now - at) if now > at else 0.0


class Participants:
    """A session's agents. What they tell each other, past the controller, arrives at once."""

    def __init__(self) -> None:
        self.senders: list[Sender] = []
        self.receivers: dict[Receiver, None] = {}

    def repair_share(self, layer: int) -> float:
        """Return the most that any receiver asks for, since one repair packet serves them all."""
        return max((r.repair_shares.get(layer, 0.0) for r in self.receivers), default=0.0)

    def requests_changed(self) -> None:
        for sender in self.senders:
            sender.update()


class Receiver(Agent):
    """Keeps joined to the layers that its `Subscriber` chooses, and counts what arrives."""

    def __init__(
        self,
        host: Host,
        hello: Hello,
        others: Participants,
        measures: bool,
        adaptations: Callable[[str], Adaptation],
        random: Random,
    ) -> None:
        super().__init__(host, hello)
        outlets = Outlets(self.send_hello, self._announce_experiment)
        self.subscriber = Subscriber(hello, outlets, measures, adaptations, random)
        self.repair_shares: dict[int, float] = {}  # by layer, what it asks the sender for
        self._others, self._totals = others, Totals(self.agenda)
        self._receptions: list[Reception] = []  # by layer
        self._joined: tuple[int, ...] = ()
        self._at_window_start = 0.0, 0, 0, 0
        self.rate = self._totals.rate
        others.receivers[self] = None
        self.agenda.after(WINDOW_S, self._end_window)

    def counted(self) -> dict[str, Any]:
        announcement, granted, now = (
            self.subscriber.announcement,
            self.subscriber.granted,
            self.agenda.now,
        )
        rates_bps = [offer.rate_bps for offer in announcement.layers] if announcement else []
        return self._totals.read() | {
            "layers": len(granted),
            "planned_bps": sum(rates_bps[layer] for layer in granted),
            "layer_rates_bps": rates_bps,
            "intact_s": [reception.intact.total_s(now) for reception in self._receptions],
        }

    def stop(self) -> None:
        super().stop()
        self.host.keep_joined(self._count, [])
        del self._others.receivers[self]
        if self.repair_shares:
            self._others.requests_changed()

    def announced(self, announcement: Announcement) -> None:
        before = self.subscriber.announcement
        self._receptions += [Reception() for _ in announcement.layers[len(self._receptions) :]]
        for layer in set(before.granted if before else ()) ^ set(announcement.granted):
            self._receptions[layer].restart()
        self.subscriber.announced(announcement, self.agenda.now)
        self._subscribe()

    def train_packet(self, position: int) -> None:
        self.subscriber.train_packet(position, self.agenda.now, self.agenda.now)

    def _subscribe(self) -> None:
        announcement = self.subscriber.announcement
        assert announcement
        for layer in set(self._joined).difference(self.subscriber.layers):
            self._receptions[layer].restart()
        self._joined = self.subscriber.layers
        self.host.keep_joined(self._count, [announcement.layers[k].group for k in self._joined])
        self._count()

    def _count(self) -> None:
        """Follow a change in the streams that arrive."""
        announcement, now, shares = self.subscriber.announcement, self.agenda.now, {}
        assert announcement
        for k, reception in enumerate(self._receptions):
            arriving = (
                self.host.streams_to(announcement.layers[k].group) if k in self._joined else []
            )
            self._totals.lost.add(reception.update(arriving, announcement, now), 0)
            if (loss := reception.rates.random_loss) and announcement.repair_bps_of(k):
                shares[k] = loss / (1 - loss)  # Repair packets are lost too.
        self._totals.set_rates([reception.rates for reception in self._receptions])
        if shares != self.repair_shares:
            self.repair_shares = shares
            self._others.requests_changed()

    def _end_window(self) -> None:
        if not self.is_running:
            return
        self.agenda.after(WINDOW_S, self._end_window)
        subscriber, totals, now = self.subscriber, self._totals, self.agenda.now
        packets, byte_count = totals.received.read(now)
        counts = (
            byte_count,
            int(packets),
            int(totals.lost.read(now)[0]),
            int(totals.repaired.read(now)[0]),
        )
        before, self._at_window_start = self._at_window_start, counts
        lost, repaired = counts[2] - before[2], counts[3] - before[3]
        rates = [reception.rates for reception in self._receptions]
        window = Window(
            8 * (byte_count - before[0]) / WINDOW_S,
            counts[1] - before[1],
            lost,
            max(0, lost - repaired),
            QUEUE_S * any(layer.is_congested for layer in rates),
        )
        if lost and subscriber.announcement and subscriber.announcement.latency_s:
            subscriber.note_loss(now)
        subscriber.end_train_if_due(now)
        subscriber.end_window(window, max((r.random_loss for r in rates), default=0.0), now)
        self.hello = subscriber.hello
        if subscriber.layers != self._joined:
            self._subscribe()

    def _announce_experiment(self, layers: int) -> None:
        for other in self._others.receivers:
            if other is not self:
                other.subscriber.note_experiment(layers)
