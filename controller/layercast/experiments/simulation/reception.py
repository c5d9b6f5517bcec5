"""What one layer's streams amount to at a model receiver, as `hosts.reception` counts packets."""

from collections.abc import Sequence
from typing import NamedTuple

from layercast.experiments.simulation.traffic import Carried, Stream
from layercast.hosts.coded import DECODED_SHARE
from layercast.hosts.intact import RECOVERY_S, IntactTime
from layercast.wire.agent import Announcement
from layercast.wire.repair import REPAIR_PORT

Arriving = Sequence[tuple[Stream, Sequence[Carried]]]  # each stream, with its copies
_ROUNDING = 1e-4  # of a substream's share, which the sender is told as a whole number


class Rates(NamedTuple):
    """How fast a receiver's counters grow for one layer, in packets a second unless stated."""

    bytes: float = 0.0
    packets: float = 0.0
    lost: float = 0.0
    repaired: float = 0.0
    duplicates: float = 0.0
    random_loss: float = 0.0  # as a share
    is_congested: bool = False


class Reception:
    """Follows one layer: its present `rates`, its intact time, and the packets in its gaps."""

    def __init__(self) -> None:
        self.rates, self.intact = Rates(), IntactTime()
        self._stream: Stream | None = None  # that has last arrived
        self._stopped_at: float | None = None  # by its count of sent packets

    def restart(self) -> None:
        """Take the next gap for no loss, since the layer has been withdrawn or granted."""
        self._stream = self._stopped_at = None

    def update(self, arriving: Arriving, announcement: Announcement, now: float) -> float:
        """Take what arrives from now on. If that ends a gap, return the packets that it cost."""
        originals = [(s, c) for s, c in arriving if s.header["udp_src"] != REPAIR_PORT]
        flowing = [(s, c) for s, c in originals if c[0].rate_bps and s.rate_bps]
        if not flowing:
            self.rates = Rates()
            self.intact.interrupt(now)
            if self._stream and self._stopped_at is None:
                self._stopped_at, _ = self._stream.sent.read(now)
            return 0.0
        rates = _decoded(flowing, announcement) if announcement.coded else _plain(flowing)
        repairs = (c[0] for s, c in arriving if s.header["udp_src"] == REPAIR_PORT)
        repair_bps = sum(carried.rate_bps for carried in repairs)
        repaired = min(rates.lost, repair_bps / 8 / flowing[0][0].frame_bytes * (1 + _ROUNDING))
        self.rates = rates._replace(repaired=repaired)
        # Each loss spoils the picture for a while, so it is whole only after a run without any.
        sent = rates.packets + rates.lost
        self.intact.resume(now, (1 - (rates.lost - repaired) / sent) ** max(1, sent * RECOVERY_S))
        stream, missed = flowing[0][0], 0.0
        if stream is self._stream and self._stopped_at is not None:
            missed = stream.sent.read(now)[0] - self._stopped_at
        self._stream, self._stopped_at = stream, None
        return missed


def _plain(flowing: Arriving) -> Rates:
    copies = [(carried, stream) for stream, listed in flowing for carried in listed]
    best, stream = max(copies, key=lambda copy: copy[0].rate_bps)
    packets = best.rate_bps / 8 / stream.frame_bytes
    return Rates(
        best.rate_bps / 8,
        packets,
        lost=stream.sent.packets_per_s * (1 - best.arrived_share),
        duplicates=sum(c.rate_bps / 8 / s.frame_bytes for c, s in copies) - packets,
        random_loss=1 - best.lucky_share,
        is_congested=best.kept_share < 1,
    )


def _decoded(flowing: Arriving, announcement: Announcement) -> Rates:
    """Decode as much of each generation as arrives. Its spare packets make up for some loss."""
    parts = [(stream, copies[0]) for stream, copies in flowing]
    stretch = 1 + announcement.redundancy
    got = sum(stream.share * carried.arrived_share for stream, carried in parts)
    share = min(1.0, stretch * got * (1 + _ROUNDING))
    content_bps = max(stream.rate_bps / stream.share for stream, _ in parts) / stretch
    packets = content_bps / 8 / max(stream.frame_bytes for stream, _ in parts)
    return Rates(
        share * DECODED_SHARE * content_bps / 8,
        share * packets,
        lost=(1 - share) * packets,
        random_loss=min(1 - share, max(1 - carried.lucky_share for _, carried in parts)),
        is_congested=any(carried.kept_share < 1 for _, carried in parts),
    )
