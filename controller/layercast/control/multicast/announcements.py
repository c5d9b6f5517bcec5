"""What the agents are told: a sender its rates, a receiver its layers, a relay what to recode.

This is the announcement of group rates in Yang, section 3.3, made by the controller.
"""

from collections import Counter
from collections.abc import Callable, Iterable

from layercast.control.multicast import coded
from layercast.control.multicast.agents import Agent, AgentTable
from layercast.control.multicast.loss_repair import LossRepair, is_repaired
from layercast.control.multicast.restraint import Restraint
from layercast.control.multicast.sources import SourceLocator
from layercast.control.topology.network_map import NetworkMap
from layercast.model.session import Session
from layercast.model.units import fits
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState
from layercast.wire.agent import Announcement, LayerOffer

Offers = tuple[LayerOffer, ...]


class Announcer:
    """Builds each agent's announcement from the live plan, and caps senders during a rollout."""

    def __init__(
        self,
        live: LivePlan,
        feeds: Feeds,
        agents: AgentTable,
        sources: SourceLocator,
        network_map: NetworkMap,
        restraint: Restraint,
        loss_repair: LossRepair,
        is_muted: Callable[[], bool],
    ) -> None:
        """While `is_muted` returns True, the agents carry on as they were last told."""
        self._live, self._agents, self._sources, self._map = live, agents, sources, network_map
        self._feeds, self._is_muted = feeds, is_muted
        self._restraint, self._loss_repair = restraint, loss_repair
        self._rate_caps: dict[str, Offers] = {}  # by session
        self._key_requests: Counter[str] = Counter()  # by session
        self._on_stale_substreams: set[str] = set()  # These sessions' senders are told nothing.

    def accepts(self, agent: Agent) -> bool:
        """Return whether the agent may take its role in its session. If not, tell it why."""
        objection = self._objection(agent)
        if objection and not self._is_muted():
            self._agents.tell(agent, [Announcement(agent.hello.session[:100], error=objection)])
        return objection is None

    def announce_to(self, agent: Agent) -> None:
        """Tell one agent what it needs to know now."""
        if self._is_muted():
            return
        if agent.hello.role == "relay":
            announcements = [
                self._for_relay(agent, self._live[name]) for name in coded.session_names(self._live)
            ]
            self._agents.tell(agent, announcements or [Announcement("")])
        elif state := self._live.get(agent.hello.session):
            if agent.hello.role == "receive":
                self._agents.tell(agent, [self._for_receiver(agent, state)])
            elif state.session.name not in self._on_stale_substreams:
                self._agents.tell(agent, [self._for_sender(agent, self._feeds.extended(state))])

    def announce(self, name: str, hosts: Iterable[str] = ()) -> None:
        """Tell a session's sender and relays, these receivers, and any that have changed."""
        if (state := self._live.get(name)) is None:
            return
        receivers = self._agents.receivers(name)
        agents = list(self._agents.senders(name).values())
        changed = state.take_changed_hosts().union(hosts)
        agents += [receivers[host] for host in changed if host in receivers]
        agents += coded.relays_of(state.session, self._agents).values()
        for agent in agents:
            self.announce_to(agent)

    def request_key(self, name: str) -> None:
        """Ask a session's sender for a key frame. The sender limits how often it makes one."""
        self._key_requests[name] += 1
        for agent in self._agents.senders(name).values():
            self.announce_to(agent)

    def request_key_for(self, name: str, host: str) -> None:
        """Ask for a key frame for a host that is being served, unless it has had too many."""
        receiver = self._live[name].receivers.get(host)
        if receiver and receiver.layers and self._restraint.grants_key(name, host):
            self.request_key(name)

    def note_stock_viewer(self, name: str) -> None:
        """Ask for a key frame on behalf of a stock player, in the sender's next announcement."""
        if any(agent.hello.is_plain for agent in self._agents.senders(name).values()):
            self._key_requests[name] += 1

    def cap_rates(self, name: str, new_rates_bps: tuple[float, ...]) -> None:
        """Hold the sender to the lower of each layer's old and new rate, on its old substreams."""
        old = self._present_offers(name)
        # A session that has only routers left has no plan, and keeps its rates.
        if name in self._feeds and not new_rates_bps:
            new_rates_bps = tuple(offer.rate_bps for offer in old)
        self._rate_caps[name] = _capped(old, new_rates_bps)
        self.announce(name)

    def cap_at_present_rates(self, name: str) -> None:
        """Cap the sender at its reported rates, and on the substreams of an earlier run."""
        for agent in self._senders_in_use(name):
            self._rate_caps[name] = _capped(self._present_offers(name), agent.hello.sending_bps)
            if self._live[name].session.is_coded:
                self._on_stale_substreams.add(name)

    def is_capped(self, name: str) -> bool:
        return name in self._rate_caps

    def lift_rate_cap(self, name: str) -> None:
        self._rate_caps.pop(name, None)
        self._on_stale_substreams.discard(name)
        self.announce(name)

    def obeys_rate_cap(self, name: str) -> bool:
        """Return whether the sender's latest hello shows that it keeps to its cap."""
        caps_bps = [offer.rate_bps for offer in self._rate_caps.get(name, ())]
        return all(
            fits(rate_bps, caps_bps[k] if k < len(caps_bps) else 0.0)
            for agent in self._senders_in_use(name)
            for k, rate_bps in enumerate(agent.hello.sending_bps)
        )

    def _senders_in_use(self, name: str) -> list[Agent]:
        return self._agents.senders_at(name, self._sources.port_of(name))

    def _present_offers(self, name: str) -> Offers:
        return self._rate_caps.get(name) or _sender_offers(self._feeds.extended(self._live[name]))

    def _objection(self, agent: Agent) -> str | None:
        role, host = agent.hello.role, agent.host
        if role == "relay":
            return None
        state = self._live.get(agent.hello.session)
        if state is None:
            known = ", ".join(self._live.names()[:8]) or "none"
            return f"the controller has no such session (it has: {known})"
        if host.vlan != (vlan := state.session.addressing.vlan):
            return f"this host is in VLAN {host.vlan}, and the session in {vlan}"
        if role == "send" and not self._sources.origin_at(state.session, host):
            return f"this host is not the session's source, {' or '.join(state.session.sources)}"
        if role == "receive" and not state.session.allows(host.addresses):
            return "this host is not on a network that the session allows"
        return None

    def _for_sender(self, agent: Agent, state: SessionState) -> Announcement:
        offers = _sender_offers(state)
        if (cap := self._rate_caps.get(state.session.name)) is not None:
            offers = _capped(cap, tuple(offer.rate_bps for offer in offers))
        offers = tuple(
            offer if state.has_receivers(k) else offer._replace(rate_bps=0.0)
            for k, offer in enumerate(offers)
        )
        origin = self._sources.origin_at(state.session, agent.host)
        return _announcement(state.session, offers)._replace(
            source=origin.address if origin else "",
            key_requests=self._key_requests[state.session.name],
            repair_bps=self._loss_repair.rates_bps(state.session.name),
            viewers=_viewers(state) if agent.hello.curve else (),
        )

    def _for_receiver(self, agent: Agent, state: SessionState) -> Announcement:
        session, receiver = state.session, state.receivers.get(agent.host.key)
        offers = _plain_offers(state) or (LayerOffer(session.groups[0], 0.0),)
        is_waiting_useful = receiver is None or is_repaired(session, receiver.member)
        return _announcement(session, offers)._replace(
            granted=receiver.layers if receiver else (),
            loss_tolerance=receiver.member.loss_tolerance if receiver else 0.0,
            measure=self._map.knows_only_port_speed(agent.host.port),
            latency_s=session.audience.latency_s if is_waiting_useful else 0.0,
            repair_bps=self._loss_repair.rates_bps(session.name, agent.host.key),
        )

    def _for_relay(self, agent: Agent, state: SessionState) -> Announcement:
        node = self._map.node_at(agent.host.port) or ""
        return _announcement(state.session, coded.relay_offers(state, node))


def _announcement(session: Session, offers: Offers) -> Announcement:
    return Announcement(
        session.name,
        session.addressing.port,
        offers,
        replicated=not session.mode.combines_layers,
        coded=session.is_coded,
        redundancy=session.coding.redundancy,
        max_layers=session.layer_count,
        latency_s=session.audience.latency_s,
        scheme=session.scheme,
    )


def _viewers(state: SessionState) -> tuple[float, ...]:
    """Return for each layer the summed weight of the receivers whose highest it is."""
    weights = [0.0] * len(state.rates_bps)
    for member, _, layers in state.receivers.values():
        if layers:
            weights[layers[-1]] += member.weight
    return tuple(weights)


def _capped(offers: Offers, limits_bps: tuple[float, ...]) -> Offers:
    """Return the offers at no more than these rates. Layers without a limit are left out."""
    return tuple(
        offer._replace(rate_bps=min(offer.rate_bps, limit_bps))
        for offer, limit_bps in zip(offers, limits_bps, strict=False)
    )


def _plain_offers(state: SessionState) -> Offers:
    return tuple(map(LayerOffer, state.session.groups, state.rates_bps))


def _sender_offers(state: SessionState) -> Offers:
    return coded.sender_offers(state) or _plain_offers(state)
