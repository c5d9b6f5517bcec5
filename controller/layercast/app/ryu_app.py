"""The Ryu app, which turns the framework's events into those of `control.events`."""

import time
from typing import Any

from layercast.app.framework import App, handler, ofp_event, ofproto
from layercast.app.runtime import Runtime
from layercast.control import events
from layercast.openflow import replies
from layercast.openflow.features import GroupFeatures, MeterFeatures

_MAIN = handler.MAIN_DISPATCHER
_VIRTUAL_SPEEDS_BPS = 10e9, 10e6
_RATE_MODES = ofproto.OFPPF_OTHER - 1  # the bits from OFPPF_10MB_HD to OFPPF_1TB_FD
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

    def takes(self, datapath: Any, message: bytes) -> bool:
        """Handle a message of a frequent kind without the framework. Return whether it was one."""
        if self._datapaths.get(dpid := datapath.id) is not datapath:
            return False
        kind, xid = message[1], int.from_bytes(message[4:8], "big")
        if kind == replies.PACKET_IN:
            port, frame, cookie = replies.packet_in(message)
            self._runtime.handle(events.PacketIn(dpid, port, frame, time.monotonic(), cookie))
        elif kind in (replies.BARRIER_REPLY, replies.ECHO_REPLY):
            if xid:
                self._runtime.handle(events.Answered(dpid, xid, True))
        elif kind == replies.MULTIPART_REPLY and (part := replies.listing(message)):
            items, has_more = part
            self._parts.setdefault((dpid, xid), []).extend(items)
            if not has_more:
                self._runtime.handle(events.Answered(dpid, xid, self._parts.pop((dpid, xid))))
        elif replies.is_description(message):
            self._runtime.switches.note_description(dpid, replies.describes_open_vswitch(message))
        else:
            return False
        return True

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

    @handler.set_ev_cls(ofp_event.EventOFPRoleReply, _MAIN)
    def _role_reply(self, event: Any) -> None:
        message = event.msg
        if message.role == ofproto.OFPCR_ROLE_MASTER:
            self._runtime.became_master(message.datapath.id, message.generation_id)

    @handler.set_ev_cls(ofp_event.EventOFPErrorMsg, _MAIN)
    def _error(self, event: Any) -> None:
        message = event.msg
        if message.datapath.is_anothers(message.xid):
            return
        kind = message.type, getattr(message, "code", 0)
        fenced = (
            (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE),
            (ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE),
        )
        if not (kind in fenced and self._runtime.fenced()):
            cause = _PLAIN_CAUSES.get(kind) or ofproto.ofp_error_code_to_str(*kind)
            self._runtime.handle(events.Refused(message.datapath.id, message.xid, cause))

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


def _port(port: Any) -> events.Port:
    down = port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN
    name = port.name.decode(errors="replace")
    speed_bps, is_live = port.curr_speed * 1e3, bool(port.state & ofproto.OFPPS_LIVE)
    # Open vSwitch loses sight of a port that is moved into another namespace, but it still works.
    if port.hw_addr == _NO_MAC and down and not speed_bps:
        return events.Port(port.port_no, name, is_out_of_sight=True)
    # A virtual port claims 10 Gb/s, or 10 Mb/s if it is an older tap device. That is no evidence.
    # A real port also lists the modes that it supports.
    described = events.Port(port.port_no, name, port.hw_addr, not down, speed_bps, is_live)
    if speed_bps in _VIRTUAL_SPEEDS_BPS and not (port.supported | port.advertised) & _RATE_MODES:
        return described._replace(speed_bps=0.0, is_virtual=True)
    return described
