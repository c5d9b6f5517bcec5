"""What a coded session needs from the controller: relays, and a UDP port for each substream."""

from collections.abc import Mapping

from layercast.control.multicast.agents import Agent, AgentTable
from layercast.control.topology.network_map import NetworkMap
from layercast.model.plan import Layer
from layercast.model.session import Session
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState
from layercast.wire.agent import LayerOffer, SubstreamOffer, substream_port


def relayed_sessions(live: LivePlan) -> list[str]:
    """Return the names of the sessions that relays may recode."""
    return [state.session.name for state in live.states() if state.session.is_coded]


def relays_of(session: Session, agents: AgentTable) -> Mapping[str, Agent]:
    """Return the relays that may serve the session, by their hosts' keys."""
    return agents.relays() if session.is_coded else {}


def relay_nodes(agents: AgentTable, network_map: NetworkMap) -> frozenset[str]:
    """Return the host nodes at which a plan may recode."""
    nodes = (network_map.node_at(relay.host.port) for relay in agents.relays().values())
    return frozenset(filter(None, nodes))


def source_port(session: Session, substream: int) -> int:
    """Return the UDP source port by which switches tell a substream, or 0 if they need none."""
    return substream_port(substream) if session.is_coded else 0


def sender_offers(state: SessionState) -> tuple[LayerOffer, ...]:
    """Return each layer with the substreams that the sender feeds, or none if it is not coded."""
    if not (state.session.is_coded and state.source):
        return ()
    offers = []
    for group, layer in zip(state.session.groups, state.layers, strict=False):
        sent_bps = sum(part.rate_bps for part in layer.substreams if part.root == state.source)
        substreams = _substreams_from(state.source, layer)
        offers.append(LayerOffer(group, sent_bps, substreams, layer.generation))
    return tuple(offers)


def relay_offers(state: SessionState, node: str) -> tuple[LayerOffer, ...]:
    """Return each layer with the substreams that the relay at this node feeds."""
    return tuple(
        LayerOffer(group, layer.rate_bps, _substreams_from(node, layer), layer.generation)
        for group, layer in zip(state.session.groups, state.layers, strict=False)
    )


def _substreams_from(root: str, layer: Layer) -> tuple[SubstreamOffer, ...]:
    return tuple(
        SubstreamOffer(
            substream_port(index),
            substream.packets or max(1, round(1e5 * substream.rate_bps / layer.rate_bps)),
            tuple((substream_port(i), layer.substreams[i].packets) for i in substream.inputs),
        )
        for index, substream in enumerate(layer.substreams)
        if substream.root == root
    )
