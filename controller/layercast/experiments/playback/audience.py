"""What viewers get over time, from their receivers' counters, as docs/simulation.md defines it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from layercast.experiments.playback.settling import Moment, settling_s
from layercast.model.curve import DEFAULT_CURVE, Curve
from layercast.model.modes import Mode
from layercast.model.session import Session

Key = tuple[str, str]  # a session and a host
Counted = Mapping[str, Any]  # a receiver's totals, as `layercast receive --log` writes them

NOTICEABLE_CHANGE = 0.05  # of a rate
_LONGEST_SETTLING = 1200  # rows, of which no more are kept

_score = lru_cache(maxsize=4096)(Curve.layered_score)


class Row(NamedTuple):
    """What one receiver has got since its row before."""

    time_s: float
    session: str
    host: str
    layers: int
    planned_bps: float
    measured_bps: float
    packets: int
    lost: int
    loss: float
    useful_bps: float
    quality: float
    no_picture_s: float


@dataclass(slots=True)
class _Sums:
    """The sums over all the time for which one or more receivers have watched."""

    watched_s: float = 0.0
    bits: float = 0.0
    useful_bits: float = 0.0
    score_s: float = 0.0
    packets: int = 0
    lost: int = 0
    no_picture_s: float = 0.0
    rate_changes: int = 0
    settlings: int = 0
    settling_s: float = 0.0

    def measures(self) -> dict[str, float]:
        seconds = self.watched_s or 1.0
        return {
            "mean_rate_bps": self.bits / seconds,
            "useful_rate_bps": min(self.useful_bits, self.bits) / seconds,
            "quality": self.score_s / seconds,
            "loss": self.lost / (self.packets + self.lost or 1),
            "no_picture_share": self.no_picture_s / seconds,
            "rate_changes_per_min": 60 * self.rate_changes / seconds,
            "settle_s": self.settling_s / (self.settlings or 1),
        }


class _Stay:
    """One receiver, from its join to its leave."""

    def __init__(self, key: Key, session: Session, sums: _Sums) -> None:
        self._key, self._session, self._sums = key, session, sums
        self._last: Counted | None = None
        self._rates_bps: list[float] = []
        self._credited_s: list[float] = []  # by layer, of its intact time
        self._moments: list[Moment] = []  # since the join or the latest event in the network
        self._has_just_joined = True
        self._disturbed_at: list[float] = []

    def disturb(self, now: float) -> None:
        self._disturbed_at.append(now)

    def take(self, new: Counted, started_at: float) -> Row | None:
        """Add what the counters have gained. `started_at` is the time 0 of the rows."""
        old = self._last or {"at": new["started_at"], "bytes": 0, "packets": 0, "lost": 0}
        if (seconds := new["at"] - old["at"]) <= 0:
            return None
        self._last, sums = new, self._sums
        picture_s, useful_bits, score_s = self._pictures(new, seconds)
        bits, no_picture_s = 8 * (new["bytes"] - old["bytes"]), max(0.0, seconds - picture_s)
        packets, lost = new["packets"] - old["packets"], max(0, new["lost"] - old["lost"])
        sums.watched_s += seconds
        sums.bits += bits
        sums.useful_bits += useful_bits
        sums.score_s += score_s
        sums.packets += packets
        sums.lost += lost
        sums.no_picture_s += no_picture_s
        before_bps, planned_bps = old.get("planned_bps", 0), new["planned_bps"]
        is_changed = abs(planned_bps - before_bps) > NOTICEABLE_CHANGE * before_bps
        sums.rate_changes += is_changed and old["packets"] > 0
        self._note_moment(old["at"], new["at"], useful_bits / (picture_s or 1), no_picture_s)
        return Row(
            round(new["at"] - started_at, 3),
            *self._key,
            new["layers"],
            round(planned_bps),
            round(bits / seconds),
            packets,
            lost,
            round(lost / (packets + lost or 1), 4),
            round(useful_bits / seconds),
            round(score_s / seconds, 2),
            round(no_picture_s, 3),
        )

    def end_settling(self) -> None:
        """Count the time that it took to settle, unless an event has not touched this receiver."""
        seconds = settling_s(self._moments)
        if seconds or (seconds == 0 and self._has_just_joined):
            self._sums.settlings += 1
            self._sums.settling_s += seconds
        self._moments, self._has_just_joined = [], False

    def _note_moment(self, start: float, end: float, rate_bps: float, no_picture_s: float) -> None:
        while self._disturbed_at and self._disturbed_at[0] < end:
            event_at = self._disturbed_at.pop(0)
            if self._moments:  # or else the event is one with the join
                self.end_settling()
                start = max(start, event_at)
        if len(self._moments) < _LONGEST_SETTLING:
            self._moments.append(Moment(end - start, rate_bps, no_picture_s))

    def _pictures(self, new: Counted, seconds: float) -> tuple[float, float, float]:
        """Return the time with a picture since the last row, its bits, and its summed score."""
        # A layer that the session no longer has keeps its last rate, for the rest of this row.
        self._rates_bps[: len(new["layer_rates_bps"])] = new["layer_rates_bps"]
        credited_s = self._credited_s
        credited_s += [0.0] * (len(new["intact_s"]) - len(credited_s))
        layers = []
        for k, (total_s, rate_bps) in enumerate(
            zip(new["intact_s"], self._rates_bps, strict=False)
        ):
            # A receiver may notice a gap only after its row, and the next row then makes up for it.
            intact_s = min(max(total_s - credited_s[k], 0.0), seconds)
            credited_s[k] += intact_s
            layers.append((intact_s, rate_bps))
        curve = self._session.rates.curve or DEFAULT_CURVE
        picture_s = bits = score_s = 0.0
        for lasting_s, rates_bps in _combinations(self._session.mode, layers):
            if (lasting_s := min(lasting_s, seconds - picture_s)) > 0:
                picture_s += lasting_s
                bits += lasting_s * sum(rates_bps)
                score_s += lasting_s * _score(curve, rates_bps)
        return picture_s, bits, score_s


def _combinations(
    mode: Mode, layers: Sequence[tuple[float, float]]
) -> Iterator[tuple[float, tuple[float, ...]]]:
    """Yield for how long a viewer has had each set of layers, from each one's intact time."""
    if not mode.combines_layers:
        yield from ((intact_s, (rate_bps,)) for intact_s, rate_bps in layers)
        return
    ordered = layers if mode.needs_lower_layers else sorted(layers, reverse=True)
    usable_s = [*accumulate((intact_s for intact_s, _ in ordered), min), 0.0]
    for count, (longer_s, shorter_s) in enumerate(pairwise(usable_s), 1):
        if longer_s > shorter_s:
            yield longer_s - shorter_s, tuple(rate_bps for _, rate_bps in ordered[:count])


class Audience:
    """Sums up what every receiver has got, over all of its stays."""

    def __init__(self, sessions: Sequence[Session], started_at: float) -> None:
        self._sessions = {c.name: c for session in sessions for c in session.expanded()}
        self._started_at = started_at
        self._sums: dict[Key, _Sums] = {}
        self._stays: dict[Key, _Stay] = {}

    def take(self, key: Key, counted: Counted) -> Row | None:
        """Take a receiver's latest totals, which are empty until it has started."""
        if not counted:
            return None
        if key not in self._stays:
            sums = self._sums.setdefault(key, _Sums())
            self._stays[key] = _Stay(key, self._sessions[key[0]], sums)
        return self._stays[key].take(counted, self._started_at)

    def leave(self, key: Key) -> None:
        if stay := self._stays.pop(key, None):
            stay.end_settling()

    def disturb(self, now: float) -> None:
        """Note an event in the network, after which every receiver may have to settle again."""
        for stay in self._stays.values():
            stay.disturb(now)

    def measures(self) -> dict[str, Any]:
        """Return the measures of all receivers together, and each one's under `receivers`."""
        for stay in self._stays.values():
            stay.end_settling()
        each = self._sums.values()
        total = _Sums(*(sum(getattr(sums, f.name) for sums in each) for f in fields(_Sums)))
        receivers = [
            {"session": session, "host": host, "watched_s": sums.watched_s}
            | sums.measures()
            | {"no_picture_s": sums.no_picture_s}
            for (session, host), sums in self._sums.items()
        ]
        return total.measures() | {"receivers": receivers}
