"""Flow, group and meter entries as values, and the cookies and ids that mark Layercast's own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

IN_PORT, CONTROLLER, LOCAL, ANY = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF
MAX_PORT = 0xFFFFFF00
VLAN_PRESENT = 0x1000
ALL, FAST_FAILOVER = 0, 3
OUTPUT, PUSH_VLAN, POP_VLAN, SET_QUEUE, GROUP, SET_FIELD = 0, 17, 18, 21, 22, 25
# These stand for SET_FIELD with one field each. The last four work only on Open vSwitch.
SET_MAC, SET_DSCP, SET_IPV4, SET_IPV6, SET_VLAN = range(-1, -6, -1)
SET_IN_PORT, SET_ADMITTED, SET_READDRESSED, SET_EXIT_PORT = range(-6, -10, -1)
SET_FIELDS = {
    SET_MAC: "eth_dst",
    SET_DSCP: "ip_dscp",
    SET_IPV4: "ipv4_dst",
    SET_IPV6: "ipv6_dst",
    SET_VLAN: "vlan_vid",
    SET_IN_PORT: "in_port_nxm",
    SET_ADMITTED: "admitted",
    SET_READDRESSED: "readdressed",
    SET_EXIT_PORT: "exit_port",
}
OUTPUTS = OUTPUT, SET_EXIT_PORT  # Either sends a frame out of a port, as `ports` explains.
# These are Open vSwitch's actions bundle, bundle_load, resubmit, output to a register, and clone.
EXTENSION = 0x10000
BUNDLE, FIND_MEMBER, RESUBMIT, OUTPUT_TO_EXIT_PORT, CLONE = (
    EXTENSION | subtype for subtype in (12, 13, 14, 15, 42)
)
HASH_SOURCE, HASH_FLOW = 0, 3  # the fields eth_src and symmetric_l3l4+udp of a bundle

OWN_GROUPS = range(0x4C000000, 0x4D000000)

# A cookie is "LC" (16 bits), a kind (8), the tree's label (16) and a hash of the flow (24). An
# audit therefore compares only cookies, and is not misled by a switch that rewrites matches.
OWN_COOKIE, OWN_MASK, KIND_MASK = 0x4C43 << 48, 0xFFFF << 48, 0xFFFFFF << 40

# The kinds of flow entry.
BASE = 0  # the entries that every switch has
VERSIONS = range(1, 16)  # the kind of a tree's entry is the number of the tree's version
INGRESS = 16  # the kind of a tree's ingress entry is this plus the version's number
BORDER = 32  # The same holds for the entry at which a tree comes in from a shared segment.
FLOODING, IDLE_CHANNELS = 48, 49
NOTES = range(50, 55)  # see `notes`
ROUTER_NOTE, CAPACITY_NOTE, RATE_NOTE, METER_NOTE, PORT_NOTE = NOTES
FILTERS = PORTS, STANDBY = 60, 61
UNICAST, TEMPORARY, TEMPORARY_FLOODING = 64, 65, 66
SELF_EXPIRING = range(UNICAST, 128)  # these kinds time out, and are not audited
SHARED_TREE = 128  # This kind alone has the highest bit, so that a listing can leave it out.

Action = tuple[int, Any]  # an action's type, and its port, group, queue or value
Match = tuple[tuple[str, Any], ...]  # OXM field names; a masked value is (value, mask)


class Flow(NamedTuple):
    """A flow entry. Without actions, it drops the packets that it matches."""

    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    kind: int = BASE
    label: int = 0
    meter: int = 0
    idle_s: int = 0
    hard_s: int = 0
    table: int = 0
    next_table: int = 0  # If this is set, the packets go on to that table.

    @property
    def key(self) -> tuple:
        """What identifies the entry on a switch: another with the same key replaces it."""
        return self.priority, self.match, self.table


class Bundle(NamedTuple):
    """The ports among which a switch chooses one that works: by a hash, or else the first."""

    members: tuple[int, ...]
    hashed_fields: int | None = None


class Bucket(NamedTuple):
    """One action list of a group. In a fast-failover group, it applies while `watch_port` is up."""

    actions: tuple[Action, ...]
    watch_port: int = ANY


class Group(NamedTuple):
    """A group entry, of type ALL or FAST_FAILOVER."""

    id: int
    type: int
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> tuple:
        return "group", self.id


class Meter(NamedTuple):
    """A meter entry that drops packets above a rate."""

    id: int
    rate: int  # in kb/s
    burst: int  # in kilobits; 0 leaves the burst size to the switch
    counts_packets: bool = False  # the rate and the burst are then in packets

    @property
    def key(self) -> tuple:
        return "meter", self.id


Entry = Flow | Group | Meter


class Rule(NamedTuple):
    """What a flow entry on a switch matches and does."""

    match: Mapping[str, Any]
    meter: int
    actions: tuple[Action, ...]


class ListedFlow(NamedTuple):
    """A flow entry as a switch reports it. Its rule is seldom needed, and is read only then."""

    cookie: int
    byte_count: int
    packet_count: int
    table: int
    read_rule: Callable[[], Rule]

    @property
    def match(self) -> Mapping[str, Any]:
        return self.read_rule().match

    @property
    def meter(self) -> int:
        return self.read_rule().meter

    @property
    def actions(self) -> tuple[Action, ...]:
        return self.read_rule().actions


def kind_of(cookie: int) -> int:
    return cookie >> 40 & 0xFF


def is_of_a_tree(cookie: int) -> bool:
    return BASE < kind_of(cookie) < FLOODING


def is_ingress(cookie: int) -> bool:
    return INGRESS < kind_of(cookie) < BORDER


def label_of(cookie: int) -> int:
    return cookie >> 24 & 0xFFFF
