"""What a switch can do with groups and meters (OpenFlow 1.3, sections 7.3.5.11 and 7.3.5.14)."""

from typing import NamedTuple

from layercast.openflow.entries import ALL, FAST_FAILOVER
from layercast.openflow.messages import BURST, KBPS, PACKETS

_CHAINING = 4
_DROP_BAND = 1 << 1


class GroupFeatures(NamedTuple):
    """The uses of groups that a switch supports. The default is a switch without groups."""

    replication: bool = False  # groups of type ALL
    chaining: bool = False  # a bucket may hand a packet to another group
    fast_failover: bool = False

    @property
    def allows_detours(self) -> bool:
        """Whether a bucket of an ALL group can lead to a fast-failover group."""
        return all(self)

    @classmethod
    def from_bits(cls, types: int, capabilities: int) -> "GroupFeatures":
        has_all, has_failover = (bool(types & 1 << kind) for kind in (ALL, FAST_FAILOVER))
        return cls(has_all, bool(capabilities & _CHAINING), has_failover)


class MeterFeatures(NamedTuple):
    """A switch's meters that can drop packets above a bit rate. The default is to have none."""

    highest_id: int = 0
    bursts: bool = False  # a meter can be given a burst size
    packet_rates: bool = False  # a meter can count packets in place of bits

    @classmethod
    def from_bits(cls, highest_id: int, band_types: int, capabilities: int) -> "MeterFeatures":
        if not (band_types & _DROP_BAND and capabilities & KBPS):
            return cls()
        return cls(highest_id, bool(capabilities & BURST), bool(capabilities & PACKETS))
