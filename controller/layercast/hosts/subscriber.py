"""A receiver's decisions: what it reports to the controller, and which layers it joins.

There are no sockets or clocks here, so `layercast receive` and the simulation share this code.
"""

from collections.abc import Callable
from itertools import accumulate
from math import inf
from random import Random
from typing import Any, NamedTuple

from layercast.hosts.adaptation.viewer import Adaptation, Viewer
from layercast.hosts.bottleneck import Bottleneck
from layercast.hosts.losses import Window
from layercast.model.schemes import adapts, is_blind
from layercast.model.units import fits
from layercast.wire.agent import Announcement, Hello

TRAIN_TIMEOUT_S = 2.0
NEED_S = 10.0  # For so long after a loss, the receiver says that it needs repair.
CLEAR_RISE = 1.2  # of the loss, which is reported at once


class Outlets(NamedTuple):
    """The ways in which a subscriber makes itself heard."""

    send_hello: Callable[[Hello], object]
    announce_experiment: Callable[[int], object]  # to the session's other receivers


class Subscriber:
    """Follows the announcements and what arrives. Its owner keeps joined to `layers`."""

    def __init__(
        self,
        hello: Hello,
        outlets: Outlets,
        measures: bool,
        adaptation_named: Callable[[str], Adaptation],
        random: Random,
    ) -> None:
        """If it `measures`, the subscriber looks for a bottleneck that the controller misses."""
        self.hello = hello  # to be repeated
        self.announcement: Announcement | None = None
        self.layers: tuple[int, ...] = ()
        self.train_due_at = inf  # when the packet train that is under way counts as over
        self._outlets, self._adaptation_named, self._random = outlets, adaptation_named, random
        self._stated_bps = hello.reported_bps or inf
        self._bottleneck = Bottleneck() if measures else None
        self._train: list[float] = []
        self._lost_at = -inf
        self._adaptation: Adaptation | None = None
        self._adapting_since, self._level = 0.0, 1
        self._experiments: list[int] = []
        self._memory: dict[Any, Any] = {}

    @property
    def granted(self) -> tuple[int, ...]:
        """The layers that are both joined and routed to this host."""
        routed = self.announcement.granted if self.announcement else ()
        return tuple(layer for layer in self.layers if layer in routed)

    @property
    def adapts(self) -> bool:
        return self._adaptation is not None

    def announced(self, announcement: Announcement, now: float) -> None:
        before, self.announcement = self.announcement, announcement
        if announcement.scheme != (before and before.scheme):
            self._change_scheme(announcement.scheme, now)
        bottleneck = self._bottleneck_in_use
        offered = announcement.layers, announcement.granted
        if bottleneck and not (before and (before.layers, before.granted) == offered):
            bottleneck.rates_changed()
        if bottleneck and announcement.measure and before is None:
            self._ask_for_train(bottleneck, now)  # before joining, with no stream to disturb
        elif self.layers or self.train_due_at == inf:
            self._choose_layers()

    def note_loss(self, now: float) -> None:
        """Ask the controller to route repair to this host."""
        self._lost_at = now
        if not self.hello.needs_repair:
            self._say(self.hello._replace(needs_repair=True))

    def note_experiment(self, layers: int) -> None:
        """Note that another receiver has risen to so many layers."""
        if self._adaptation and layers not in self._experiments:
            self._experiments.append(layers)

    def train_packet(self, position: int, arrived_at: float, now: float) -> None:
        if self._bottleneck and self.train_due_at < inf:
            self._train.append(arrived_at)
            is_last = position == self._bottleneck.train_packets
            self.train_due_at = now + (0.0 if is_last else 0.3)  # Its tail may have been dropped.

    def end_train_if_due(self, now: float) -> None:
        if self._bottleneck and now >= self.train_due_at:
            self.train_due_at = inf
            self._bottleneck.train(now, self._train, not self.layers, self.hello.loss)
            self._report(self._bottleneck)

    def end_window(self, window: Window, random_loss: float, now: float) -> None:
        """Take what has lately arrived, and the share of packets that is lost at random."""
        if not (announcement := self.announcement):
            return
        needs_repair = now < self._lost_at + NEED_S
        loss = random_loss * needs_repair
        has_risen = loss > CLEAR_RISE * self.hello.loss
        if needs_repair or self.hello.needs_repair:
            self.hello = self.hello._replace(needs_repair=needs_repair, loss=round(loss, 4))
        if has_risen:  # Until the plan has made room, repair packets queue up.
            self._say(self.hello)
        if self._adaptation:
            self._adapt(self._adaptation, window, now)
        elif bottleneck := self._bottleneck_in_use:
            bottleneck.window(now, window, announcement.loss_tolerance)
            if self.train_due_at == inf:
                self._report(bottleneck)
                if bottleneck.wants_train(now):
                    self._ask_for_train(bottleneck, now)

    @property
    def _bottleneck_in_use(self) -> Bottleneck | None:
        return (
            None if self.announcement and is_blind(self.announcement.scheme) else self._bottleneck
        )

    def _change_scheme(self, scheme: str, now: float) -> None:
        self._adaptation = self._adaptation_named(scheme) if adapts(scheme) else None
        self._adapting_since, self._level, self._memory = now, 1, {}

    def _totals_bps(self) -> list[float]:
        """Return the rate that each layer brings the receiver to, as far as it wants layers."""
        assert self.announcement
        offers = self.announcement.layers[: self.hello.max_layers or None]
        rates_bps = [offer.rate_bps for offer in offers]
        return rates_bps if self.announcement.replicated else list(accumulate(rates_bps))

    def _choose_layers(self) -> None:
        """Join the base layer, and each whose cumulative rate fits r / (1 - L) (Yang, 3.4)."""
        assert self.announcement
        limit_bps = (self.hello.reported_bps or inf) / (1 - self.announcement.loss_tolerance)
        wanted = tuple(
            k
            for k, total_bps in enumerate(self._totals_bps())
            if k == 0 or k in self.announcement.granted or fits(total_bps, limit_bps)
        )
        self.layers = wanted[: self._level] if self._adaptation else wanted

    def _adapt(self, adaptation: Adaptation, window: Window, now: float) -> None:
        totals_bps = self._totals_bps()
        rates = tuple(totals_bps[:1] + [r for r in totals_bps[1:] if fits(r, self._stated_bps)])
        seen = window.rate_bps, window.packets, window.lost, tuple(self._experiments)
        self._experiments.clear()
        viewer = Viewer(
            now - self._adapting_since, rates, len(self.layers), *seen, self._random, self._memory
        )
        self._level = max(1, min(adaptation(viewer), len(rates)))
        if self._level > viewer.layers:
            self._outlets.announce_experiment(self._level)
        self._choose_layers()

    def _ask_for_train(self, bottleneck: Bottleneck, now: float) -> None:
        self._train, self.train_due_at = [], now + TRAIN_TIMEOUT_S
        self._say(self.hello._replace(wants_train=True, train_packets=bottleneck.train_packets))

    def _report(self, bottleneck: Bottleneck) -> None:
        rate_bps = min(self._stated_bps, bottleneck.limit_bps)
        reported_bps = 0.0 if rate_bps == inf else float(round(rate_bps))
        if has_changed := reported_bps != self.hello.reported_bps:
            self._say(self.hello._replace(reported_bps=reported_bps))
        if has_changed or not self.layers:
            self._choose_layers()

    def _say(self, hello: Hello) -> None:
        self.hello = hello.lasting()
        self._outlets.send_hello(hello)
