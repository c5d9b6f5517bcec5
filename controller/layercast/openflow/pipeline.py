"""The layout of the flow tables: the priorities in table 0, and its fixed entries."""

from collections.abc import Mapping
from typing import Any

from layercast.model.vlans import VLAN_IDS, VlanBlock, VlanSet
from layercast.openflow import entries
from layercast.openflow.entries import OUTPUT, Flow, Match
from layercast.wire import frames, lldp
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT
from layercast.wire.membership import MLD_TYPES
from layercast.wire.routers import ALL_PIM_ROUTERS

# Table 0 does the forwarding. Tables 1 to 8 belong to `policing`, and these three to `ports`.
MEMBERS, VLANS, EXITS = 9, 10, 11

# The priorities of the flow entries, from the highest down.
BOND_MEMBER = 19_014  # frames that have yet to be admitted, from a member of a bond
ADMISSION = 19_013  # the same from any other port
PRIORITY_TAG = 19_012  # frames that lose their tag of VLAN 0, and start again
TUNNELLED = 19_011  # multicast within a customer's VLAN, which is flooded unseen
TREE = 19_010  # a tree's packets between switches
STRAY = 19_009  # marked packets that no tree expects, and the controller's frames for hosts
LIMITED = 19_008  # a port that floods the controller
PUNT = 19_007  # probes, IGMP, MLD and the agents' hellos, which go to the controller
SHUT = 19_006  # all else from a shared segment that another port serves
STANDBY = 19_006  # a session's packets from a source that is not in use, which are only counted
REPAIR = 19_006  # a layer's repair packets, which its own entry would match too
INGRESS = 19_005  # a source's packets, where they enter
UNICAST = 19_004
# Other programs' entries fit in here.
DISCARD = 11  # what a bridge must not forward, what no one wants, and all from a blocked port
HELD = 10  # a port whose frames only go to the controller
PIM = 9  # PIM, which is flooded and copied to the controller
NAMED_SOURCE = 9  # a plain group's shared tree, for one source that some member names
LINK_LOCAL = 8  # flooded
ANY_SOURCE = 8  # a plain group's shared tree
IGNORED = 7  # the packets of ROUTED, from a port that floods the controller
ROUTED = 6  # multicast that has no tree yet, and answers to the controller: never flooded
TREE_PORT = 5  # flooded from a trunk
LOOP_TEST = 4  # a loop test that has come back
QUIET = 3  # flooded for a while without a copy for the controller
FLOOD = 2  # all else is flooded, and copied to the controller
MISS = 1  # everything, until flooding is set up

MAX_BUCKETS = 512  # So many of the largest buckets, of 104 bytes, fit in one message.

# Between switches, a tree's packets have this destination address, plus a number (see `layout`).
MARK, MARK_MASK = 0x034C_0000_0000, 0xFFFF_0000_0000

TO_CONTROLLER = ((OUTPUT, entries.CONTROLLER),)
IPV4, IPV6 = ("eth_type", frames.IPV4), ("eth_type", frames.IPV6)

PUNTS: dict[str, list[Match]] = {
    "lldp": [
        (("eth_type", frames.LLDP),),
        (("eth_src", lldp.PROBE_MACS), ("eth_type", lldp.BEACON)),
    ],
    "membership": [
        (IPV4, ("ip_proto", frames.IGMP)),
        *((IPV6, ("ip_proto", frames.ICMPV6), ("icmpv6_type", kind)) for kind in MLD_TYPES),
    ],
    "agent": [(IPV4, ("ip_proto", frames.UDP), ("ipv4_dst", AGENT_GROUP), ("udp_dst", AGENT_PORT))],
}

BRIDGE_GROUPS = "eth_dst", (0x0180C2000000, 0xFFFFFFFFFFF0)  # No bridge forwards these.
FOR_THE_CONTROLLER: Match = (("eth_dst", frames.CONTROLLER_MAC),)
PIM_ROUTERS: Match = (IPV4, ("ipv4_dst", ALL_PIM_ROUTERS[0]))
LOCAL_GROUPS: Match = (IPV4, ("ipv4_dst", ("224.0.0.0", "255.255.255.0")))
# All IPv4 multicast, which takes in `LOCAL_GROUPS`, and IPv6 multicast with a scope of 3 or more.
MULTICAST: list[Match] = [
    (IPV4, ("ipv4_dst", ("224.0.0.0", "240.0.0.0"))),
    *((IPV6, ("ipv6_dst", (scopes, scopes))) for scopes in ("ff08::", "ff04::", "ff03::")),
]

# Open vSwitch caches a drop for all packets that agree in the fields that it has looked at. This
# entry matches nothing that is sent, but makes it look at the whole MAC address and tag.
# Otherwise one stray packet would, for a moment, also drop a tree that is moved onto its port.
_NARROWS_CACHED_DROPS = Flow(TREE, (("eth_dst", MARK), ("vlan_vid", entries.VLAN_PRESENT | 4080)))

BASE_FLOWS = (
    _NARROWS_CACHED_DROPS,
    Flow(STRAY, (("eth_dst", (MARK, MARK_MASK)),)),
    Flow(STRAY, (("eth_src", frames.CONTROLLER_MAC),)),
    *(Flow(PUNT, match, TO_CONTROLLER) for matches in PUNTS.values() for match in matches),
    Flow(DISCARD, (BRIDGE_GROUPS,)),
    Flow(MISS, (), TO_CONTROLLER),
)


def in_vlan(vlan: int) -> tuple[str, int]:
    """Return the match field for the frames of a VLAN, or for untagged ones if it is 0."""
    return "vlan_vid", vlan and entries.VLAN_PRESENT | vlan


def in_vlan_block(block: VlanBlock) -> Match:
    return (("vlan_vid", (block.first, VLAN_IDS - block.size)),) if block.size < VLAN_IDS else ()


def vlans_matched(match: Mapping[str, Any]) -> VlanSet:
    """Return the VLANs in a listed match that `in_vlan_block` has made."""
    first, mask = match.get("vlan_vid", (0, 0))
    return VlanBlock(first, VLAN_IDS - mask).vlans


def dropping_flow(priority: int, port: int, match: Match, seconds: int) -> Flow:
    """Return an entry that drops some of a port's packets for a while."""
    return Flow(priority, (("in_port", port), *match), kind=entries.TEMPORARY, hard_s=seconds)
