"""Flow, group and meter entries as values, and the marks that tell Layercast's from others'."""

from collections.abc import Mapping
from typing import Any, NamedTuple

IN_PORT, CONTROLLER, LOCAL, ANY = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF
MAX_PORT = 0xFFFFFF00
VLAN_PRESENT = 0x1000
ALL, FAST_FAILOVER = 0, 3
OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_VLAN = 0, 17, 18, 22, 25

OWN_GROUPS = range(0x4C000000, 0x4D000000)

# A cookie is "LC" (16 bits), a kind (8), a label (16) and a hash of the flow (24). So a listing of
# cookies says all that is needed about a table, whichever way the switch rewrites matches.
OWN_COOKIE, OWN_MASK, KIND_MASK = 0x4C43 << 48, 0xFFFF << 48, 0xFFFFFF << 40
VERSIONS = range(1, 16)  # kinds: a tree's entries have its version,
INGRESS = 16  # and its first entry this plus the version
BASE, UNICAST, TEMPORARY = 0, 64, 65

Action = tuple[int, int]  # type, and its port, group or VLAN id
Match = tuple[tuple[str, Any], ...]  # OXM field names; a masked value is (value, mask)


class Flow(NamedTuple):
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    kind: int = BASE
    label: int = 0
    meter: int = 0
    idle_s: int = 0
    hard_s: int = 0

    @property
    def key(self) -> tuple:
        return self[:2]


class Bucket(NamedTuple):
    actions: tuple[Action, ...]
    watch_port: int = ANY


class Group(NamedTuple):
    id: int
    type: int
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> tuple:
        return "group", self.id


class Meter(NamedTuple):
    id: int
    rate_kbps: int
    burst_kbits: int

    @property
    def key(self) -> tuple:
        return "meter", self.id


Entry = Flow | Group | Meter


class ListedFlow(NamedTuple):
    """A flow entry as a switch reports it."""

    cookie: int
    match: Mapping[str, Any]
    meter: int = 0
    byte_count: int = 0


def kind_of(cookie: int) -> int:
    return cookie >> 40 & 0xFF


def label_of(cookie: int) -> int:
    return cookie >> 24 & 0xFFFF
