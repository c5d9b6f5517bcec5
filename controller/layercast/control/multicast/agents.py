"""The agents on the hosts (`layercast send`, `receive` and `relay`), known from their hellos."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

from layercast.control.changes import AgentChanged, Post
from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire import agent as wire
from layercast.wire.agent import Announcement, Hello
from layercast.wire.frames import Frame, parse_udp, udp_to_host
from layercast.wire.train import FRAME_BYTES, HOST_TRAIN_PACKETS_PER_S, TRAIN_MARK, TRAIN_PACKETS

MISSED_HELLOS = 3.4
MAX_AGENTS_PER_HOST = 64

_TRAIN_PAYLOAD_BYTES = FRAME_BYTES - 42  # The Ethernet, IPv4 and UDP headers take 42 bytes.


@dataclass(slots=True)
class Agent:
    """One agent, as of its latest hello."""

    host: Host
    udp_port: int
    hello: Hello
    heard_at: float = 0.0
    last_told: list[Announcement] | None = None  # since its latest hello
    next_train_at: float = 0.0


def parse_agent(host: Host, frame: Frame) -> Agent | None:
    """Return the agent that has sent this frame, or None if the frame holds no valid hello."""
    datagram = parse_udp(frame)
    if datagram is None or (hello := wire.parse_hello(datagram.payload)) is None:
        return None
    if hello.role == "relay":
        hello = hello._replace(session="")  # a relay serves every session
    return Agent(host, datagram.source_port, hello)


class AgentTable:
    """The agents that are alive, by role and session, and the way to send to them."""

    def __init__(self, post: Post, outbox: Outbox, clock: Clock) -> None:
        self._post, self._outbox, self._clock = post, outbox, clock
        # The agents are listed by role and session, and then by their host's key.
        self._agents: dict[tuple[str, str], dict[str, Agent]] = {}
        self._count_by_host: Counter[str] = Counter()
        # Relays are checked more often, since a dead one stops a stream.
        clock.every(0.25, lambda: self._expire({"relay"}))
        clock.every(2.0, lambda: self._expire({"send", "receive"}))

    def senders(self, session: str) -> Mapping[str, Agent]:
        return self._agents.get(("send", session), {})

    def senders_at(self, session: str, port: PortId | None) -> list[Agent]:
        """Return a session's senders on one port. Only those at its source's port are in use."""
        return [agent for agent in self.senders(session).values() if agent.host.port == port]

    def receivers(self, session: str) -> Mapping[str, Agent]:
        return self._agents.get(("receive", session), {})

    def relays(self) -> Mapping[str, Agent]:
        return self._agents.get(("relay", ""), {})

    def has_space_for(self, agent: Agent) -> bool:
        """Return False for a new agent on a host that already has too many."""
        is_full = self._count_by_host[agent.host.key] >= MAX_AGENTS_PER_HOST
        return not is_full or self._known(agent) is not None

    def register(self, agent: Agent) -> None:
        """Record an agent's hello."""
        hello, known = agent.hello, self._known(agent)
        agent.heard_at = self._clock.now
        self._agents.setdefault((hello.role, hello.session), {})[agent.host.key] = agent
        if known is None:
            self._count_by_host[agent.host.key] += 1
        else:
            agent.next_train_at = known.next_train_at
        if known is None or known.hello.lasting() != hello.lasting():
            self._post(AgentChanged(agent))

    def remove_host(self, host: Host) -> None:
        """Forget the host's agents."""
        if host.key in self._count_by_host:
            for by_host in list(self._agents.values()):
                if agent := by_host.get(host.key):
                    self._remove(agent)

    def extend_timers(self, dpid: int) -> None:
        """Start the timeouts afresh for the agents on a switch that has been out of contact."""
        for by_host in self._agents.values():
            for agent in by_host.values():
                if agent.host.port.dpid == dpid:
                    agent.heard_at = self._clock.now

    def tell(self, agent: Agent, announcements: list[Announcement]) -> None:
        """Send announcements to an agent, unless it has had the same since its latest hello."""
        if announcements != agent.last_told:
            agent.last_told = announcements
            for announcement in announcements:
                self._send(agent, wire.encode(announcement))

    def send_train_if_wanted(self, agent: Agent) -> None:
        """Send a packet train to a receiver that has asked for one to measure its own link."""
        now = self._clock.now
        if agent.hello.wants_train and now >= agent.next_train_at:
            count = min(agent.hello.train_packets or TRAIN_PACKETS, TRAIN_PACKETS)
            agent.next_train_at = now + count / HOST_TRAIN_PACKETS_PER_S
            for position in range(1, count + 1):
                self._send(agent, (TRAIN_MARK + bytes((position,))).ljust(_TRAIN_PAYLOAD_BYTES))

    def _known(self, agent: Agent) -> Agent | None:
        return self._agents.get((agent.hello.role, agent.hello.session), {}).get(agent.host.key)

    def _send(self, agent: Agent, payload: bytes) -> None:
        dpid, number = agent.host.port
        for frame in udp_to_host(agent.host.mac, wire.AGENT_PORT, agent.udp_port, payload):
            self._outbox.send_frame(dpid, [number], frame, agent.host.vlan)

    def _expire(self, roles: Collection[str]) -> None:
        for (role, _), by_host in self._agents.items():
            if role in roles:
                for agent in filter(self._is_silent, by_host.values()):
                    forget = partial(self._forget_if_silent, agent)
                    self._outbox.if_in_contact(agent.host.port.dpid, forget)

    def _forget_if_silent(self, agent: Agent) -> None:
        if self._known(agent) is agent and self._is_silent(agent):
            self._remove(agent)

    def _is_silent(self, agent: Agent) -> bool:
        limit_s = MISSED_HELLOS * wire.HELLO_PERIODS_S[agent.hello.role]
        return self._clock.now - agent.heard_at > limit_s

    def _remove(self, agent: Agent) -> None:
        key, role_and_session = agent.host.key, (agent.hello.role, agent.hello.session)
        del self._agents[role_and_session][key]
        if not self._agents[role_and_session]:
            del self._agents[role_and_session]
        self._count_by_host[key] -= 1
        if not self._count_by_host[key]:
            del self._count_by_host[key]
        self._post(AgentChanged(agent))
