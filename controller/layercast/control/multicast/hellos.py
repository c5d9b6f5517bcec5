"""Answering the agents' hellos."""

from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import Host
from layercast.control.multicast.agents import Agent, AgentTable, parse_agent
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.line_ups import LineUps
from layercast.control.multicast.loss_repair import LossRepair
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.sessions import SessionTable
from layercast.model.names import Scoped, is_address
from layercast.model.session import Session
from layercast.wire.frames import Frame


class HelloHandler:
    """Registers each agent that may take its role, and has it told what it needs to know."""

    def __init__(
        self,
        sessions: SessionTable,
        line_ups: LineUps,
        agents: AgentTable,
        announcer: Announcer,
        refused: RefusedHosts,
        prober: AddressProber,
        loss_repair: LossRepair,
    ) -> None:
        self._loss_repair = loss_repair
        self._sessions, self._line_ups, self._agents = sessions, line_ups, agents
        self._announcer, self._refused, self._prober = announcer, refused, prober

    def receive(self, host: Host, frame: Frame) -> None:
        if (agent := parse_agent(host, frame)) is None:
            return
        hello, session = agent.hello, self._sessions.named(agent.hello.session)
        if session:
            self._line_ups.open(session)
        if not self._announcer.accepts(agent):
            if session:
                self._ask_for_other_addresses(agent, session)
        elif self._agents.has_space_for(agent):
            self._agents.register(agent)
            self._announcer.announce_to(agent)
            self._agents.send_train_if_wanted(agent)
            if hello.role == "receive":
                self._loss_repair.hear(agent)
                if hello.wants_key:
                    self._announcer.request_key_for(hello.session, host.key)

    def _ask_for_other_addresses(self, agent: Agent, session: Session) -> None:
        """Ask a refused agent's host for an address that the session would accept."""
        if agent.hello.role == "receive":
            self._refused.note(session, agent.host)
            return
        for address in filter(is_address, session.sources):
            self._prober.search_at(agent.host.port, Scoped(address, session.addressing.vlan))
