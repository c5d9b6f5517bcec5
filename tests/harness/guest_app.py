"""A user's app, written for Ryu. It polls the switches, and logs what it sees."""

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.lib.packet import ethernet, packet
from ryu.ofproto import ofproto_v1_3


class Stuck(app_manager.RyuApp):
    """A context that is an app too, and never returns from its first packet-in."""

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event):
        hub.sleep(3600)


class Monitor(app_manager.RyuApp):
    """Adds an entry to each switch, and reads it back on a thread of its own."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)
    _CONTEXTS = {"stuck": Stuck}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.datapaths, self.asked, self.packet_count = {}, set(), 0
        hub.spawn(self._poll)

    def close(self):
        self.logger.info("guest: closed")

    def _poll(self):
        while True:
            for datapath in list(self.datapaths.values()):
                request = datapath.ofproto_parser.OFPFlowStatsRequest(datapath)
                self.asked.add((datapath.id, datapath.set_xid(request)))
                datapath.send_msg(request)
            hub.sleep(0.5)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def _features(self, event):
        datapath, parser = event.msg.datapath, event.msg.datapath.ofproto_parser
        if datapath.id != event.msg.datapath_id:
            self.logger.info("guest: too early")
        match = parser.OFPMatch(eth_type=0x9999)
        datapath.send_msg(parser.OFPFlowMod(datapath, priority=500, match=match))
        datapath.send_msg(parser.OFPGroupMod(datapath, ofproto_v1_3.OFPGC_MODIFY, 0, 0xABCDEF))
        self.datapaths[datapath.id] = datapath

    @set_ev_cls(ofp_event.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def _error(self, event):
        self.logger.info("guest: refused")

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def _flows(self, event):
        message = event.msg
        if (message.datapath.id, message.xid) not in self.asked:
            self.logger.info("guest: not asked for")
        elif any(flow.priority == 500 for flow in message.body):
            self.logger.info("guest: entry at %d", message.datapath.id)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event):
        self.packet_count += bool(packet.Packet(event.msg.data).get_protocol(ethernet.ethernet))
        if self.packet_count == 200:  # which is more than the queue of `Stuck` holds
            self.logger.info("guest: many packets")
