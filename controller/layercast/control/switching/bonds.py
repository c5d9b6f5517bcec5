"""Teaching the switches beyond a bond where our hosts are, when another member has taken over."""

from layercast.control.edge.host_table import HostTable
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.bridge import Bonding
from layercast.model.clock import Task
from layercast.openflow.outbox import Outbox
from layercast.wire import neighbours

_FRAMES_PER_STEP = 100


def announce_hosts(port: PortId, hosts: HostTable, discovery: Discovery, outbox: Outbox) -> Task:
    """Send a frame in each host's name out of a bond without LACP, as a plain switch does."""
    setup, state = outbox.ports[port.dpid].setups.get(port.number), discovery.port_state(port)
    if not (setup and state) or setup.bonding is not Bonding.ACTIVE_BACKUP:
        return
    if state.trunk or state.segment:
        return  # Some of our hosts may be beyond the bond.
    ours = [h for h in hosts.all() if h.port != port and hosts.with_mac(h.mac, h.vlan) is h]
    for count, host in enumerate(ours, 1):
        outbox.send_frame(port.dpid, [port.number], neighbours.announcement(host.mac), host.vlan)
        if count % _FRAMES_PER_STEP == 0:
            yield 0.01
