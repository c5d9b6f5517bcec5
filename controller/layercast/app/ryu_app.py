"""The Ryu app, which turns the framework's events into those of `control.events`."""

import time
from typing import Any

from layercast.app.framework import App, handler, ofp_event, ofproto
from layercast.app.runtime import Runtime
from layercast.control import events
from layercast.openflow.counters import PortPackets
from layercast.openflow.entries import (
    GROUP,
    OUTPUT,
    SET_DSCP,
    SET_FIELD,
    SET_MAC,
    SET_QUEUE,
    Action,
    Bucket,
    Group,
    ListedFlow,
    Meter,
)
from layercast.openflow.features import GroupFeatures, MeterFeatures

_MAIN = handler.MAIN_DISPATCHER
_OLD_TAP_BPS, _TAP_BPS = 10e6, 10e9
_RATE_MODES = ofproto.OFPPF_OTHER - 1  # the bits from OFPPF_10MB_HD to OFPPF_1TB_FD
_ARGUMENTS = {OUTPUT: "port", GROUP: "group_id", SET_QUEUE: "queue_id"}
_NO_MAC = "00:00:00:00:00:00"
_PLAIN_CAUSES = {
    (ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL): "its flow table is full",
    (ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_OUT_OF_GROUPS): "its group table is full",
    (ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_BAD_TYPE): "it lacks this type of group",
    (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_BAD_TYPE): "it lacks groups or meters",
}


class LayercastApp(App):
    """Passes each OpenFlow message on to the runtime. It makes no decisions itself."""

    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, runtime: Runtime, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._runtime = runtime
        self._datapaths: dict[int, Any] = {}
        self._parts: dict[tuple[int, int], list] = {}  # of replies that span several messages

    def _send_event(self, event: Any, state: Any) -> None:
        """Handle an event at once. The framework would queue it for another thread."""
        for handle in self.get_handlers(event, state):
            handle(event)

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == _MAIN:
            ports = tuple(map(_port, list(datapath.ports.values())))
            if self._runtime.switch_up(events.SwitchUp(datapath.id, ports), datapath):
                self._datapaths[datapath.id] = datapath
        elif datapath.id in self._datapaths and self._datapaths[datapath.id] is datapath:
            del self._datapaths[datapath.id]
            self._parts = {key: part for key, part in self._parts.items() if key[0] != datapath.id}
            self._runtime.switch_down(datapath.id)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, _MAIN)
    def _packet_in(self, event: Any) -> None:
        message = event.msg
        port, data = message.match["in_port"], bytes(message.data)
        self._runtime.handle(events.PacketIn(message.datapath.id, port, data, time.monotonic()))

    @handler.set_ev_cls(ofp_event.EventOFPPortStatus, _MAIN)
    def _port_status(self, event: Any) -> None:
        message = event.msg
        port = _port(message.desc)
        if message.reason == ofproto.OFPPR_DELETE:
            port = port._replace(up=False, deleted=True)
        self._runtime.handle(events.PortChanged(message.datapath.id, port))

    @handler.set_ev_cls(ofp_event.EventOFPFlowRemoved, _MAIN)
    def _flow_removed(self, event: Any) -> None:
        message = event.msg
        idle = message.reason == ofproto.OFPRR_IDLE_TIMEOUT
        match = dict(message.match.items())
        self._runtime.handle(events.FlowRemoved(message.datapath.id, message.cookie, match, idle))

    @handler.set_ev_cls([ofp_event.EventOFPBarrierReply, ofp_event.EventOFPEchoReply], _MAIN)
    def _plain_reply(self, event: Any) -> None:
        message = event.msg
        if message.xid:
            self._runtime.handle(events.Answered(message.datapath.id, message.xid, True))

    @handler.set_ev_cls(ofp_event.EventOFPRoleReply, _MAIN)
    def _role_reply(self, event: Any) -> None:
        message = event.msg
        if message.role == ofproto.OFPCR_ROLE_MASTER:
            self._runtime.became_master(message.datapath.id, message.generation_id)

    @handler.set_ev_cls(ofp_event.EventOFPErrorMsg, _MAIN)
    def _error(self, event: Any) -> None:
        message = event.msg
        kind = message.type, getattr(message, "code", 0)
        fenced = (
            (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE),
            (ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE),
        )
        if not (kind in fenced and self._runtime.fenced()):
            cause = _PLAIN_CAUSES.get(kind) or ofproto.ofp_error_code_to_str(*kind)
            self._runtime.handle(events.Refused(message.datapath.id, message.xid, cause))

    @handler.set_ev_cls(ofp_event.EventOFPFlowStatsReply, _MAIN)
    def _flows(self, event: Any) -> None:
        self._collect_listing(event.msg, [listed_flow(flow) for flow in event.msg.body])

    @handler.set_ev_cls(ofp_event.EventOFPGroupDescStatsReply, _MAIN)
    def _groups(self, event: Any) -> None:
        self._collect_listing(
            event.msg, [listed_group(g.group_id, g.type, g.buckets) for g in event.msg.body]
        )

    @handler.set_ev_cls(ofp_event.EventOFPMeterConfigStatsReply, _MAIN)
    def _meters(self, event: Any) -> None:
        self._collect_listing(
            event.msg, [listed_meter(m.meter_id, m.flags, m.bands) for m in event.msg.body]
        )

    @handler.set_ev_cls(ofp_event.EventOFPPortStatsReply, _MAIN)
    def _port_statistics(self, event: Any) -> None:
        self._collect_listing(
            event.msg, [PortPackets(port.rx_packets, port.tx_packets) for port in event.msg.body]
        )

    @handler.set_ev_cls(ofp_event.EventOFPMeterStatsReply, _MAIN)
    def _meter_statistics(self, event: Any) -> None:
        drops = [sum(band.packet_band_count for band in m.band_stats) for m in event.msg.body]
        self._collect_listing(event.msg, drops)

    @handler.set_ev_cls(ofp_event.EventOFPGroupFeaturesStatsReply, _MAIN)
    def _group_features(self, event: Any) -> None:
        message = event.msg
        features = GroupFeatures.from_bits(message.body.types, message.body.capabilities)
        self._runtime.handle(events.Answered(message.datapath.id, message.xid, features))

    @handler.set_ev_cls(ofp_event.EventOFPMeterFeaturesStatsReply, _MAIN)
    def _meter_features(self, event: Any) -> None:
        message, features = event.msg, MeterFeatures()
        for listed in message.body:
            features = MeterFeatures.from_bits(
                listed.max_meter, listed.band_types, listed.capabilities
            )
        self._runtime.handle(events.Answered(message.datapath.id, message.xid, features))

    def _collect_listing(self, message: Any, part: list) -> None:
        """Add one part of a multipart reply, and pass the reply on once it is whole."""
        key = message.datapath.id, message.xid
        self._parts.setdefault(key, []).extend(part)
        if not message.flags & ofproto.OFPMPF_REPLY_MORE:
            self._runtime.handle(events.Answered(*key, self._parts.pop(key)))


def _port(port: Any) -> events.Port:
    down = port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN
    name = port.name.decode(errors="replace")
    speed_bps, is_live = port.curr_speed * 1e3, bool(port.state & ofproto.OFPPS_LIVE)
    # Before Linux 6.2 a tap device claims 10 Mb/s. A real port also lists the modes it supports.
    if speed_bps == _OLD_TAP_BPS and not (port.supported | port.advertised) & _RATE_MODES:
        speed_bps = _TAP_BPS
    # Open vSwitch loses sight of a port that is moved into another namespace, but it still works.
    if port.hw_addr == _NO_MAC and down and not speed_bps:
        return events.Port(port.port_no, name, is_out_of_sight=True)
    return events.Port(port.port_no, name, port.hw_addr, not down, speed_bps, is_live)


def listed_flow(flow: Any) -> ListedFlow:
    steps = flow.instructions
    meter = next((step.meter_id for step in steps if hasattr(step, "meter_id")), 0)
    actions = tuple(_action(action) for step in steps for action in getattr(step, "actions", ()))
    match = dict(flow.match.items())
    return ListedFlow(flow.cookie, match, meter, flow.byte_count, flow.packet_count, actions)


def listed_group(group_id: int, kind: int, buckets: list) -> Group:
    return Group(
        group_id, kind, tuple(Bucket(tuple(map(_action, b.actions)), b.watch_port) for b in buckets)
    )


def listed_meter(meter_id: int, flags: int, bands: list) -> Meter:
    if not bands:
        return Meter(meter_id, 0, 0)
    burst = bands[0].burst_size if flags & ofproto.OFPMF_BURST else 0
    return Meter(meter_id, bands[0].rate, burst, bool(flags & ofproto.OFPMF_PKTPS))


def _action(action: Any) -> Action:
    if action.type == SET_FIELD and action.key == "eth_dst":
        return SET_MAC, int(action.value.replace(":", ""), 16)
    if action.type == SET_FIELD and action.key == "ip_dscp":
        return SET_DSCP, action.value
    return action.type, getattr(action, _ARGUMENTS.get(action.type, ""), 0)
