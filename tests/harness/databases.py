"""The model switches' settings, as the rows that their databases would have."""

from collections import defaultdict

from layercast.app.bridge_rows import read_bridges

_PORT = {"bond_active_slave": [], "qos": [], "other_config": {}, "external_ids": {}}
_PORT |= {column: [] for column in ("tag", "trunks", "cvlans", "vlan_mode", "bond_mode", "lacp")}
_INTERFACE = {"mac_in_use": [], "lacp_current": [], "ingress_policing_rate": 0}
LACP = {"lacp": ["active"], "bond_mode": ["balance-tcp"]}


class Databases:
    """Keeps the settings of the ports, each of which is a switch's id and a port's number."""

    def __init__(self):
        self.columns = defaultdict(dict)  # by port; a bond's are those of its first member
        self.bond_of = {}  # for each further member, its bond's first one

    def members(self, at):
        return [at, *(member for member, first in self.bond_of.items() if first == at)]

    def bridge(self, switch):
        firsts = [(switch.dpid, n) for n in switch.ports_up if (switch.dpid, n) not in self.bond_of]
        ports = {
            at: _PORT | {"name": f"port{at[1]}", "interfaces": self.members(at)} | self.columns[at]
            for at in firsts
        }
        interfaces = {
            (switch.dpid, n): _INTERFACE | {"name": f"eth{n:03}", "ofport": [n]}
            for n in switch.ports_up
        }
        row = {"datapath_id": [f"{switch.dpid:x}"], "datapath_type": "system", "ports": firsts}
        bridges = {"": row | {"controller": [], "other_config": {}}}
        replica = {"Bridge": bridges, "Port": ports, "Interface": interfaces, "Manager": {}}
        return read_bridges(replica)[switch.dpid]
