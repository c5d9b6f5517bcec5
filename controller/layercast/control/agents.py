"""The host agents: what they report, and what they are told."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from layercast.control.forwarding import strand_port
from layercast.control.site import Site
from layercast.control.stations import Station
from layercast.model.plan import Layer
from layercast.model.units import fits
from layercast.planner.delivery import Delivery
from layercast.planner.live import LivePlan
from layercast.wire import agent as wire
from layercast.wire.agent import Announcement, Hello, Lane, LayerOffer
from layercast.wire.frames import udp_to_host
from layercast.wire.train import FRAME_BYTES, TRAIN_MARK, TRAIN_PACKETS

MISSED_HELLOS = 3.4
MAX_AGENTS_PER_STATION = 64
TRAIN_SPACING_S = 2.0

_TRAIN_PAYLOAD_BYTES = FRAME_BYTES - 42


@dataclass(slots=True)
class Agent:
    station: Station
    udp_port: int
    hello: Hello
    heard_at: float
    told: object = None
    train_at: float = -TRAIN_SPACING_S


class Agents:
    def __init__(self, site: Site, live: LivePlan, on_change: Callable[[Agent], object]) -> None:
        # (role, session) -> station key -> agent; a relay serves every session, under "".
        self.by_role: dict[tuple[str, str], dict[str, Agent]] = {}
        self.muted = False
        self.restraints: dict[str, tuple[LayerOffer, ...]] = {}  # the most to send, during a change
        self._site, self._live, self._on_change = site, live, on_change
        self._counts: dict[str, int] = {}
        site.clock.every(0.25, lambda: self._expire(lambda role: role == "relay"))
        site.clock.every(2.0, lambda: self._expire(lambda role: role != "relay"))

    def of(self, role: str, session: str = "") -> dict[str, Agent]:
        return self.by_role.get((role, session), {})

    def hello(self, station: Station, udp_port: int, hello: Hello) -> None:
        now = self._site.clock.now
        if hello.role == "relay":
            hello = hello._replace(session="")
        agent = Agent(station, udp_port, hello, now)
        if complaint := self._complaint(station, hello):
            self._send(agent, Announcement(hello.session[:100], error=complaint))
            return
        known = self.of(hello.role, hello.session).get(station.key)
        if known:
            agent.train_at = known.train_at
        elif self._counts.get(station.key, 0) >= MAX_AGENTS_PER_STATION:
            return
        else:
            self._counts[station.key] = self._counts.get(station.key, 0) + 1
        self.by_role.setdefault((hello.role, hello.session), {})[station.key] = agent
        if not known or known.hello[:5] != hello[:5]:
            self._on_change(agent)
        self._tell(agent)
        if hello.wants_train and now - agent.train_at >= TRAIN_SPACING_S:
            agent.train_at = now
            for position in range(1, TRAIN_PACKETS + 1):
                self._emit(agent, (TRAIN_MARK + bytes((position,))).ljust(_TRAIN_PAYLOAD_BYTES))

    def announce(self, name: str) -> None:
        """Tell whoever in this session has something new to hear."""
        delivery = self._live.deliveries.get(name)
        if delivery is None:
            return
        receivers = self.of("receive", name)
        agents = [*self.of("send", name).values()]
        agents += [receivers[host] for host in delivery.touched_hosts if host in receivers]
        delivery.touched_hosts.clear()
        for agent in agents + ([*self.of("relay").values()] if delivery.session.coded else []):
            self._tell(agent)

    def restrain(self, name: str, rates_bps: tuple[float, ...]) -> None:
        """Hold the sender to the lower of each layer's old and new rate, on its old strands."""
        old = self.restraints.get(name) or _offers(self._live.deliveries[name], True)
        self.restraints[name] = tuple(
            offer._replace(rate_bps=min(offer.rate_bps, rate_bps))
            for offer, rate_bps in zip(old, rates_bps, strict=False)
        )
        self.announce(name)

    def follows_restraint(self, name: str) -> bool:
        limits = [offer.rate_bps for offer in self.restraints.get(name, ())]
        return all(
            fits(rate_bps, limits[k] if k < len(limits) else 0.0)
            for agent in self.of("send", name).values()
            for k, rate_bps in enumerate(agent.hello.sending_bps)
        )

    def forget(self, station: Station) -> None:
        if station.key in self._counts:
            self._drop(
                agents[station.key] for agents in self.by_role.values() if station.key in agents
            )

    def _complaint(self, station: Station, hello: Hello) -> str:
        if hello.role == "relay":
            return ""
        delivery = self._live.deliveries.get(hello.session)
        if delivery is None:
            known = ", ".join(list(self._live.deliveries)[:8]) or "none"
            return f"the controller has no such session (it has: {known})"
        source = delivery.plan.source
        if hello.role == "send" and source != self._site.fabric.node_at.get(station.at):
            return f"this host is not the session's source, {delivery.session.source}"
        if hello.role == "receive" and not delivery.session.allows(station.addresses):
            return "this host is not on a network that the session allows"
        return ""

    def _expire(self, among: Callable[[str], bool]) -> None:
        now = self._site.clock.now
        self._drop(
            agent
            for (role, _), agents in self.by_role.items()
            if among(role)
            for agent in agents.values()
            if now - agent.heard_at > MISSED_HELLOS * wire.HELLO_PERIODS_S[role]
            and agent.station.at[0] in self._site.outbox.connected
        )

    def _drop(self, agents: Iterable[Agent]) -> None:
        for agent in list(agents):
            key, role = agent.station.key, (agent.hello.role, agent.hello.session)
            del self.by_role[role][key]
            if not self.by_role[role]:
                del self.by_role[role]
            self._counts[key] -= 1
            if not self._counts[key]:
                del self._counts[key]
            self._on_change(agent)

    def _tell(self, agent: Agent) -> None:
        if self.muted:
            return
        if agent.hello.role == "relay":
            coded = (d for d in self._live.deliveries.values() if d.session.coded)
            news = [self._for_relay(agent, delivery) for delivery in coded] or [Announcement("")]
        elif delivery := self._live.deliveries.get(agent.hello.session):
            sends = agent.hello.role == "send"
            news = [self._for_sender(delivery) if sends else self._for_receiver(agent, delivery)]
        else:
            return
        if news != agent.told:
            agent.told = news
            for announcement in news:
                self._send(agent, announcement)

    def _for_sender(self, delivery: Delivery) -> Announcement:
        offers = _offers(delivery, True)
        if (restraint := self.restraints.get(delivery.session.name)) is not None:
            pairs = zip(restraint, offers, strict=False)
            offers = tuple(
                old._replace(rate_bps=min(old.rate_bps, new.rate_bps)) for old, new in pairs
            )
        taken = (
            o if delivery.is_taken(k) else o._replace(rate_bps=0.0) for k, o in enumerate(offers)
        )
        return _announcement(delivery, tuple(taken))

    def _for_receiver(self, agent: Agent, delivery: Delivery) -> Announcement:
        receiver = delivery.receivers.get(agent.station.key)
        arc = self._site.fabric.arc_from.get(agent.station.at)
        link = self._site.fabric.network.links.get(arc) if arc else None
        offers = _offers(delivery, False) or (LayerOffer(delivery.session.groups[0], 0.0),)
        return _announcement(delivery, offers)._replace(
            granted=receiver.layers if receiver else (),
            loss_tolerance=receiver.member.loss_tolerance if receiver else 0.0,
            measure=bool(link and link.capacity_source == "port"),
        )

    def _for_relay(self, agent: Agent, delivery: Delivery) -> Announcement:
        node = self._site.fabric.node_at.get(agent.station.at, "")
        offers = (
            LayerOffer(group, layer.rate_bps, _lanes(layer, node), layer.generation)
            for group, layer in zip(delivery.session.groups, delivery.plan.layers, strict=False)
        )
        return _announcement(delivery, tuple(offers))

    def _send(self, agent: Agent, announcement: Announcement) -> None:
        if not (self.muted and announcement.error):
            self._emit(agent, wire.encode(announcement))

    def _emit(self, agent: Agent, payload: bytes) -> None:
        dpid, port = agent.station.at
        for frame in udp_to_host(agent.station.mac, wire.AGENT_PORT, agent.udp_port, payload):
            self._site.outbox.emit(dpid, [port], frame)


def _announcement(delivery: Delivery, offers: tuple[LayerOffer, ...]) -> Announcement:
    session = delivery.session
    return Announcement(
        session.name,
        session.port,
        offers,
        (),
        session.replicated,
        session.coded,
        session.redundancy,
        max_layers=session.layer_count,
    )


def _offers(delivery: Delivery, with_lanes: bool) -> tuple[LayerOffer, ...]:
    session, source = delivery.session, delivery.plan.source
    offers = []
    for group, layer in zip(session.groups, delivery.plan.layers, strict=False):
        if with_lanes and session.coded and source:
            sent_bps = sum(strand.rate_bps for strand in layer.strands if strand.root == source)
            offers.append(LayerOffer(group, sent_bps, _lanes(layer, source), layer.generation))
        else:
            offers.append(LayerOffer(group, layer.rate_bps))
    return tuple(offers)


def _lanes(layer: Layer, root: str) -> tuple[Lane, ...]:
    return tuple(
        Lane(
            strand_port(index),
            strand.packets or max(1, round(1e5 * strand.rate_bps / layer.rate_bps)),
            tuple((strand_port(i), layer.strands[i].packets) for i in strand.inputs),
        )
        for index, strand in enumerate(layer.strands)
        if strand.root == root
    )
