"""The flooding tree: for each VLAN, a spanning forest of the trunks that carry it."""

from collections.abc import Callable, Iterable, Sequence

from layercast.control.events import PortId
from layercast.control.topology.trunks import Trunk
from layercast.model.disjoint_sets import DisjointSets
from layercast.model.vlans import (
    ALL_VLANS,
    PortVlans,
    VlanSet,
    common_vlans,
    has_vlan,
    joined_vlans,
    vlan_set,
)


class SpanningTree:
    """The VLANs in which each end of a trunk floods, and the switches that this connects."""

    def __init__(self, trunks: Sequence[Trunk], vlans_of: Callable[[PortId], PortVlans]) -> None:
        """Take the trunks in this order (Kruskal), but last those that join two different VLANs."""
        crossing = {trunk: common_vlans(*map(vlans_of, trunk.ends)) for trunk in trunks}
        joining = {t: pair for t in trunks if (pair := joined_vlans(*map(vlans_of, t.ends)))}
        singles = (vlan_set([vlan]) for pair in joining.values() for vlan in pair)
        self.vlans_at: dict[PortId, VlanSet] = {}
        self._classes, self._islands = _alike({*crossing.values(), *singles}), DisjointSets()
        for index, vlans in enumerate(self._classes):
            for trunk in (trunk for trunk, crossed in crossing.items() if crossed & vlans):
                self._take(trunk, (index, index))
        for trunk, (near, far) in joining.items():
            self._take(trunk, (self._class_of(near), self._class_of(far)))

    def one_of_each_island(self, dpids: Iterable[int], vlan: int) -> list[int]:
        """Return switches from which a flood in the VLAN reaches each of these exactly once."""
        index = self._class_of(vlan)
        return list({self._islands.root((dpid, index)): dpid for dpid in dpids}.values())

    def _take(self, trunk: Trunk, indices: tuple[int, int]) -> None:
        """Let a trunk carry one class of VLANs at each end, unless that would make a loop."""
        sides = list(zip(trunk.ends, indices, strict=True))
        if self._islands.join(*((end.dpid, index) for end, index in sides)):
            for end, index in sides:
                self.vlans_at[end] = self.vlans_at.get(end, 0) | self._classes[index]

    def _class_of(self, vlan: int) -> int:
        return next(k for k, vlans in enumerate(self._classes) if has_vlan(vlans, vlan))


def _alike(sets: Iterable[VlanSet]) -> list[VlanSet]:
    """Return the largest classes of VLANs that none of these sets tells apart."""
    classes = [ALL_VLANS]
    for cut in sorted(sets):
        classes = [part for vlans in classes for part in (vlans & cut, vlans & ~cut) if part]
    return classes
