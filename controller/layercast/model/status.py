"""The JSON of a plan and of the status. docs/api.md says what each key means.

This is its only description: mypy checks the code that writes and reads it against these types,
and `/openapi.json` is derived from them.
"""

from typing import Literal, NotRequired

from typing_extensions import TypedDict  # Before Python 3.12, Pydantic cannot read typing's own.

# An arc is one direction of a link. `from` is a keyword, so this type cannot be a class.
Arc = TypedDict("Arc", {"id": str, "from": str, "to": str})


class Link(Arc):
    """One direction of a link, with its planned load. A capacity of null is unlimited."""

    up: bool
    capacity_bps: float | None
    capacity_source: str
    delay_ms: float
    cost: float
    load_bps: float
    unicast_bps: float
    # A running controller adds the rest. The first two are parts of `load_bps`.
    plain_bps: NotRequired[float]
    feeds_bps: NotRequired[float]
    repair_bps: NotRequired[float]
    measured_bps: NotRequired[float | None]
    loss: NotRequired[float]


class LayerLink(Arc):
    """A link that carries a layer."""

    rate_bps: float


class Substream(TypedDict):
    """One tree of a coded layer."""

    root: str
    rate_bps: float
    inputs: list[int]
    links: list[Arc]


class Layer(TypedDict):
    """A layer's group address, its own rate and its links."""

    group: str
    rate_bps: float
    links: list[LayerLink]
    strands: NotRequired[list[Substream]]
    measured_bps: NotRequired[float | None]  # from a running controller


class Receiver(TypedDict):
    """A member of a session, and what it is sent."""

    host: str
    at: str
    isolated_bps: float
    alone_bps: float
    layers: int
    layer_numbers: list[int]
    rate_bps: float
    fairness: float
    quality: float
    delay_ms: float
    mean_delay_ms: float
    jitter_ms: float
    reason: str | None
    bottleneck: str | None
    limit_bps: float | None
    # A running controller adds the rest.
    address: NotRequired[str | None]
    measured_bps: NotRequired[float | None]
    loss: NotRequired[float]


class CurvePoint(TypedDict):
    """The VMAF score that a session's video is expected to get in one layer of this rate."""

    rate_bps: float
    quality: float


class Feed(TypedDict):
    """The layers of a session that a router port is sent."""

    port: str
    layers: list[int]


class PlannedSession(TypedDict):
    """A session's plan and its measures. Only some kinds of session have the optional keys."""

    name: str
    source: str
    scheme: str
    mode: Literal["layered", "replicated"]
    partition: str | None
    utility: str | None
    routing: str
    multipath: bool
    fairness: float | None
    quality: float | None
    throughput_bps: float
    satisfaction: float | None
    cost: float
    traffic_cost: float
    delay_ms: float | None
    jitter_ms: float
    table_entries: int
    layers: list[Layer]
    receivers: list[Receiver]
    notes: list[str]
    adaptive_group: NotRequired[str]
    curve: NotRequired[list[CurvePoint]]
    coding: NotRequired[str]
    bound_bps: NotRequired[float]
    gap: NotRequired[float]
    optimal: NotRequired[bool]
    relays: NotRequired[list[str]]


class Protection(TypedDict, total=False):
    """The links of a protected session that have no detour, or one without enough capacity."""

    unprotected: list[str]
    detours_short_of_room: list[str]


class Flowing(TypedDict):
    """What really reaches a session's receivers, summed over them, beside what is planned."""

    on_air: bool
    planned_bps: float
    measured_bps: float | None
    loss: float
    repair_bps: float


class Session(PlannedSession, Protection, Flowing):
    """A running session: its plan, what flows, and the hosts that get none of it."""

    cut_off: list[str]
    rates_are_measured: bool
    refused: list[str]
    routers: list[Feed]


class Switch(TypedDict):
    """A switch that is connected, or has been."""

    name: str
    dpid: str
    bridge: str
    address: NotRequired[str]  # from which it is connected
    connected: bool
    database: bool  # whether its Open vSwitch database is being read
    entries: int


class PlainGroup(TypedDict):
    """A multicast group that belongs to no session."""

    group: str
    vlan: int
    senders: list[str]
    ports: int
    rate_bps: float
    measured_bps: float | None
    held_back: list[LayerLink]


class RouterPort(TypedDict):
    """A port that leads to multicast routers, and the groups that the controller joins there."""

    port: str
    addresses: list[str]
    joined: list[str]


class Segment(TypedDict):
    """A hub or foreign network that several ports lead to."""

    node: str | None
    appointed: str
    forwarding: list[str]
    blocked: list[str]


class LineUp(TypedDict):
    """A line-up, and how many of its channels are in use."""

    name: str
    channels: int
    open: int


class Drain(TypedDict):
    """A link or switch that traffic is to leave, and whether it is safe to unplug."""

    name: str
    kind: Literal["link", "switch"]
    links: list[str]
    state: Literal["moving", "safe", "blocked", "absent"]
    reason: str | None


class WarningDetail(TypedDict):
    """A warning, which stands for `count` like ones."""

    code: str
    subject: str
    text: str
    next_step: str
    count: int
    sessions: list[str]


class Event(TypedDict):
    """An entry of the history. Each kind has further keys."""

    number: int
    time: str
    level: Literal["INFO", "WARNING"]
    kind: str
    text: str
    session: str | None


class Counters(TypedDict):
    """Totals since the controller has started, or has rebuilt its state."""

    packets: int
    reports: int
    refusals: int
    plans: int
    moves: int
    repairs: int
    meter_drops: int
    messages: int
    table_changes: int
    most_entries: int


class Cluster(TypedDict):
    """This controller's part in a cluster."""

    role: Literal["leader", "standby"]
    leader: str | None
    generation: int | None
    etcd: str


class Stored(TypedDict):
    """Where changes are stored, and the policy file's sessions that they replace or delete."""

    place: str
    replaced: list[str]
    deleted: list[str]


class PlanReport(TypedDict):
    """A plan, with the network that it was made for."""

    hosts: list[str]
    links: list[Link]
    sessions: list[PlannedSession]
    plan_seconds: float


class CommonBound(TypedDict, total=False):
    """How close the slowest receiver comes to the rate that all receivers could have at once."""

    common_bound_bps: float | None
    slowest_bps: float | None
    slowest_share_of_bound: float | None


class OfflinePlan(PlanReport, CommonBound):
    """What `layercast plan` reports. The notes name the defaults that the topology was given."""

    notes: list[str]


class Observed(TypedDict):
    """What a running controller knows beside its plan."""

    switches: list[Switch]
    routers: list[RouterPort]
    segments: list[Segment]
    line_ups: list[LineUp]
    relay_hosts: list[str]
    drains: list[Drain]
    settled: bool
    warnings: list[str]
    warning_details: list[WarningDetail]
    counters: Counters


class ControllerStatus(Observed):
    """The part of the status that the controller's logic gives."""

    hosts: list[str]
    links: list[Link]
    sessions: list[Session]
    plain_groups: list[PlainGroup]
    plan_seconds: float


class Status(ControllerStatus):
    """The network, the plan, and all that is wrong."""

    version: str
    stored: Stored
    cluster: NotRequired[Cluster]
