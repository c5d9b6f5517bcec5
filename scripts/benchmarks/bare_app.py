"""The yardstick: a stock os-ken app that answers each packet with some group changes.

Arguments: the port to listen on, and the mean number of messages per answer.
"""

import sys
import threading

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3


class Bare(OSKenApp):
    """Answers each packet-in with group changes, and does nothing else."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)
    owed = 0.0

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def answer(self, event):
        datapath = event.msg.datapath
        parser = datapath.ofproto_parser
        self.owed += float(sys.argv[2])
        while self.owed >= 1:
            self.owed -= 1
            actions = [
                parser.OFPActionPopVlan(),
                parser.OFPActionOutput(event.msg.match["in_port"]),
            ]
            datapath.send_msg(
                parser.OFPGroupMod(datapath, 1, 0, 1, [parser.OFPBucket(actions=actions)])
            )


if __name__ == "__main__":
    import os_ken.controller.controller  # noqa: F401  (declares the options)

    cfg.CONF(args=["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", sys.argv[1]])
    manager = AppManager.get_instance()
    manager.load_apps(["benchmarks.bare_app", "os_ken.controller.ofp_handler"])
    manager.instantiate_apps()
    threading.Event().wait()
