"""Sets of VLANs, and how a port maps between the tags on its wire and the VLANs in its switch.

VLAN 0 stands for the frames that have no tag, or only a priority tag.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

VLAN_IDS = 4096

VlanSet = int  # Bit v is set if the set has VLAN v.
ALL_VLANS: VlanSet = 2**VLAN_IDS - 1


def vlan_set(vlans: Iterable[int]) -> VlanSet:
    return sum(1 << vlan for vlan in set(vlans))


def has_vlan(vlans: VlanSet, vlan: int) -> bool:
    return bool(vlans >> vlan & 1)


def lowest_vlan(vlans: VlanSet) -> int:
    return (vlans & -vlans).bit_length() - 1


class VlanBlock(NamedTuple):
    """Consecutive VLANs that one masked match can select."""

    first: int
    size: int  # a power of two, of which `first` is a multiple

    @property
    def vlans(self) -> VlanSet:
        return 2**self.size - 1 << self.first


def vlan_blocks(vlans: VlanSet) -> Iterator[VlanBlock]:
    """Yield the fewest blocks that make up a set.

    >>> [tuple(block) for block in vlan_blocks(vlan_set([3, 4, 5, 6, 7, 10]))]
    [(3, 1), (4, 4), (10, 1)]
    """
    while vlans:
        first = lowest_vlan(vlans)
        block = VlanBlock(first, first & -first or VLAN_IDS)
        while block.vlans & ~vlans:
            block = VlanBlock(first, block.size // 2)
        vlans &= ~block.vlans
        yield block


class PortVlans(NamedTuple):
    """A port's VLAN settings. The default is a trunk port that carries every VLAN."""

    carried: VlanSet = ALL_VLANS
    native: int = 0  # the VLAN of the frames that arrive without a tag
    tags_native: bool = False  # The native VLAN's frames leave with their tag.
    admits_tags: bool = True  # This is false on an access port, and on a tunnel port.
    # A tunnel port (IEEE 802.1ad) adds a tag of this type to the frames of these customer VLANs.
    tunnel_type: int = 0
    customers: VlanSet = 0

    def carries(self, vlan: int) -> bool:
        return has_vlan(self.carried, vlan)

    @property
    def default_vlan(self) -> int:
        """The VLAN for frames that only have to get through: the native one, if it is carried."""
        return self.native if self.carries(self.native) else lowest_vlan(self.carried)

    def arrival_at(self, far: "PortVlans", vlan: int) -> int | None:
        """Return the VLAN that a frame is in after it has crossed to the far port, if it does."""
        if not self.carries(vlan):
            return None
        if vlan and (vlan != self.native or self.tags_native):
            return vlan if far.admits_tags and far.carries(vlan) else None
        return far.native if far.carries(far.native) else None


def common_vlans(near: PortVlans, far: PortVlans) -> VlanSet:
    """Return the VLANs that cross a link between two ports both ways, and stay what they are."""
    if near == far:
        return near.carried & ~(1 if near.native else 0)
    changed = (
        vlan
        for vlan in (0, near.native, far.native)
        if not near.arrival_at(far, vlan) == far.arrival_at(near, vlan) == vlan
    )
    return near.carried & far.carried & ~vlan_set(changed)


def joined_vlans(near: PortVlans, far: PortVlans) -> tuple[int, int] | None:
    """Return the two different VLANs that a link joins, because both cross it without a tag."""
    pair = near.native, far.native
    crosses = (far.arrival_at(near, far.native), near.arrival_at(far, near.native)) == pair
    return pair if crosses and near.native != far.native else None
