"""The types of the API's answers, for `/openapi.json`. docs/api.md says what each key means.

The routes do not pass their answers through these models, which would take seconds for a large
status. The tests check the real answers against them instead.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field, RootModel, create_model

from layercast.formats.keys import SESSION_KEYS

# A setting is answered as it was put: 2, "2M", true, ["1M", "2M"], or a mapping for `receivers`.
Setting = str | float | bool | list[str | float] | dict[str, Any] | None


class Error(BaseModel):
    """Why a request was not carried out."""

    error: str


class Arc(BaseModel):
    """One direction of a link."""

    id: str
    tail: str = Field(alias="from")
    head: str = Field(alias="to")


class Link(Arc):
    """One direction of a link, with its properties and its planned load."""

    up: bool
    capacity_bps: float | None = Field(description="null if unlimited")
    capacity_source: str
    delay_ms: float
    cost: float
    load_bps: float
    unicast_bps: float


class LayerLink(Arc):
    """A link that carries a layer."""

    rate_bps: float


class Substream(BaseModel):
    """One tree of a coded layer."""

    root: str
    rate_bps: float
    inputs: list[int]
    links: list[Arc]


class Layer(BaseModel):
    """A layer's group address, its own rate and its links."""

    group: str
    rate_bps: float
    links: list[LayerLink]
    strands: list[Substream] = []


class Receiver(BaseModel):
    """A member of a session, and what it is sent."""

    host: str
    at: str
    isolated_bps: float
    alone_bps: float
    layers: int
    layer_numbers: list[int]
    rate_bps: float
    fairness: float
    delay_ms: float
    mean_delay_ms: float
    jitter_ms: float
    reason: str | None


class Feed(BaseModel):
    """The layers of a session that a router port is sent."""

    port: str
    layers: list[int]


class Session(BaseModel):
    """A session's plan and its measures. Only some kinds of session have the optional keys."""

    name: str
    source: str
    mode: Literal["layered", "replicated"]
    partition: str | None
    routing: str
    multipath: bool
    fairness: float | None
    throughput_bps: float
    satisfaction: float | None
    cost: float
    traffic_cost: float
    delay_ms: float | None
    jitter_ms: float
    table_entries: int
    layers: list[Layer]
    receivers: list[Receiver]
    refused: list[str]
    routers: list[Feed]
    notes: list[str]
    adaptive_group: str = ""
    coding: str = ""
    bound_bps: float = 0
    gap: float = 0
    optimal: bool = False
    relays: list[str] = []
    unprotected: list[str] = []
    detours_short_of_room: list[str] = []


class Switch(BaseModel):
    """A switch that is connected, or has been."""

    name: str
    dpid: str
    connected: bool
    entries: int


class PlainGroup(BaseModel):
    """A multicast group that belongs to no session."""

    group: str
    vlan: int
    senders: list[str]
    ports: int


class RouterPort(BaseModel):
    """A port that leads to multicast routers, and the groups that the controller joins there."""

    port: str
    addresses: list[str]
    joined: list[str]


class Segment(BaseModel):
    """A hub or foreign network that several ports lead to."""

    node: str | None
    appointed: str
    forwarding: list[str]
    blocked: list[str]


class LineUp(BaseModel):
    """A line-up, and how many of its channels are in use."""

    name: str
    channels: int
    open: int


class Counters(BaseModel):
    """Totals since the controller has started, or has rebuilt its state."""

    packets: int
    reports: int
    refusals: int
    plans: int
    moves: int
    repairs: int
    meter_drops: int


class Cluster(BaseModel):
    """This controller's part in a cluster."""

    role: Literal["leader", "standby"]
    leader: str | None
    generation: int | None
    etcd: str


class Stored(BaseModel):
    """Where changes are stored, and the policy file's sessions that they replace or delete."""

    place: str
    replaced: list[str]
    deleted: list[str]


class Status(BaseModel):
    """The network, the plan, and all that is wrong."""

    hosts: list[str]
    links: list[Link]
    sessions: list[Session]
    switches: list[Switch]
    plain_groups: list[PlainGroup]
    routers: list[RouterPort]
    segments: list[Segment]
    line_ups: list[LineUp]
    plan_seconds: float
    settled: bool
    warnings: list[str]
    counters: Counters
    version: str = ""
    stored: Stored | None = None
    cluster: Cluster | None = None


_session_fields: dict[str, Any] = {
    name: (str, Field(description=key.help))
    if name in ("name", "source", "group")
    else (Setting, Field(None, description=key.help))
    for name, key in SESSION_KEYS.items()
}
SessionKeys: Any = create_model(
    "SessionKeys", __doc__="A session's keys, as in the policy file.", **_session_fields
)


class SessionList(BaseModel):
    """Every session's keys."""

    sessions: list[SessionKeys]


class ReceiverKeys(BaseModel):
    """What is set for one receiver."""

    max_rate: str | float | None = Field(
        None, description="the most that it may be sent, such as 2M"
    )
    static: bool | str | float | None = Field(
        None, description="true: a member, whatever IGMP says"
    )


class ReceiverList(RootModel[dict[str, ReceiverKeys]]):
    """What is set for a session's receivers, by name or address."""


class Health(BaseModel):
    """The sign that the controller is handling events."""

    status: Literal["ok"]


class Lab(BaseModel):
    """Whether the controller runs in a lab."""

    running: bool


class EventsDone(BaseModel):
    """A description of each event that has happened."""

    done: list[str]
