"""What a coded session needs from the controller: relays, and a UDP port for each substream."""

from collections.abc import Mapping
from zlib import crc32

from layercast.control.multicast.agents import Agent, AgentTable
from layercast.control.topology.network_map import NetworkMap
from layercast.model.plan import Layer, Substream
from layercast.model.session import Session
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState, SubstreamId
from layercast.wire.agent import SUBSTREAM_PORTS, LayerOffer, SubstreamOffer


def session_names(live: LivePlan) -> list[str]:
    """Return the names of the coded sessions, each of which any relay may serve."""
    return [state.session.name for state in live.states() if state.session.is_coded]


def relays_of(session: Session, agents: AgentTable) -> Mapping[str, Agent]:
    """Return the relays that may serve the session, by their hosts' keys."""
    return agents.relays() if session.is_coded else {}


def relay_nodes(agents: AgentTable, network_map: NetworkMap) -> frozenset[str]:
    """Return the host nodes at which a plan may recode."""
    nodes = (network_map.node_at(relay.host.port) for relay in agents.relays().values())
    return frozenset(filter(None, nodes))


def source_port(state: SessionState, substream: SubstreamId) -> int:
    """Return the UDP source port by which switches recognise a substream, or 0 for none."""
    layer, index = substream
    return _port(state.layers[layer], index) if state.session.is_coded else 0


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
            _port(layer, index),
            _weight(layer, substream),
            tuple((_port(layer, i), layer.substreams[i].packets) for i in substream.inputs),
        )
        for index, substream in enumerate(layer.substreams)
        if substream.root == root
    )


def _weight(layer: Layer, substream: Substream) -> int:
    return substream.packets or max(1, round(1e5 * substream.rate_bps / layer.rate_bps))


def _port(layer: Layer, index: int) -> int:
    """Return a substream's port, which depends on how its layer is split.

    A tree is sized for one share of the packets. So a new split gets new trees, and the old ones
    carry the layer until the sender has changed over.
    """
    split = [(_weight(layer, substream), substream.inputs) for substream in layer.substreams]
    if len(split) == 1:
        return SUBSTREAM_PORTS[0]
    others = SUBSTREAM_PORTS[1:]
    return others[(crc32(repr(split).encode()) + index) % len(others)]
