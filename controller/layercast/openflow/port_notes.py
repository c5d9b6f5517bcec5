"""Notes of the ports' settings, so that they hold after a restart until the database is read."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from layercast.model.bridge import Bonding
from layercast.model.vlans import PortVlans, vlan_blocks
from layercast.openflow import entries
from layercast.openflow.entries import Flow, ListedFlow
from layercast.openflow.notes import note, read_notes
from layercast.openflow.pipeline import in_vlan_block, vlans_matched
from layercast.openflow.ports import PortSetup

# Each note's number has one of these in its lowest two bits, and the content in the others.
_MEMBER, _CARRIED, _CUSTOMERS = range(3)


def port_notes(setups: Mapping[int, PortSetup]) -> Iterator[Flow]:
    """Yield a note for each member of each port, and for each block of its VLANs."""
    for number, (members, vlans, bonding) in setups.items():
        at = "in_port", number
        for rank, member in enumerate(members):
            content = (rank << 3 | bonding) << 16 | member & 0xFFFF
            yield note(entries.PORT_NOTE, (at,), content << 2 | _MEMBER)
        flags = vlans.tags_native << 1 | vlans.admits_tags
        content = (vlans.tunnel_type << 2 | flags) << 12 | vlans.native
        for topic, listed in ((_CARRIED, vlans.carried), (_CUSTOMERS, vlans.customers)):
            for block in vlan_blocks(listed):
                yield note(entries.PORT_NOTE, (at, *in_vlan_block(block)), content << 2 | topic)


def noted_setups(notes: Sequence[ListedFlow]) -> dict[int, PortSetup]:
    """Return the ports that `port_notes` has described."""
    members: dict[int, list[int]] = defaultdict(list)
    vlans: dict[int, PortVlans] = defaultdict(lambda: PortVlans(carried=0))
    for value, flow in read_notes(entries.PORT_NOTE, notes):
        number, (content, topic) = flow.match["in_port"], divmod(value, 4)
        if topic == _MEMBER:
            members[number].append(content)
            continue
        known, listed = vlans[number], vlans_matched(flow.match)
        vlans[number] = PortVlans(
            known.carried | (listed if topic == _CARRIED else 0),
            native=content & 0xFFF,
            tags_native=bool(content >> 13 & 1),
            admits_tags=bool(content >> 12 & 1),
            tunnel_type=content >> 14,
            customers=known.customers | (listed if topic == _CUSTOMERS else 0),
        )
    return {
        number: PortSetup(
            tuple(content & 0xFFFF for content in sorted(listed)) if listed[1:] else (number,),
            vlans[number],
            Bonding(listed[0] >> 16 & 7),
        )
        for number, listed in members.items()
    }
