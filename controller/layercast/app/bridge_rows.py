"""Reading bridges from the rows of Open vSwitch's database, as ovs-vswitchd.conf.db(5) has them."""

from collections.abc import Iterator, Mapping
from math import inf

from layercast.app.ovsdb import Replica, Row
from layercast.app.reserved_ports import as_configured, is_reserved
from layercast.model.bridge import Bonding, Bridge, BridgeInterface, BridgePort
from layercast.model.vlans import ALL_VLANS, PortVlans, vlan_set
from layercast.openflow.entries import LOCAL
from layercast.wire.frames import SERVICE_TAG, VLAN_TAG

COLUMNS = {
    "Bridge": ["datapath_id", "datapath_type", "ports", "controller", "other_config"],
    "Port": [
        "name",
        "interfaces",
        "tag",
        "trunks",
        "cvlans",
        "vlan_mode",
        "bond_mode",
        "lacp",
        "bond_active_slave",
        "qos",
        "external_ids",
        "other_config",
    ],
    "Interface": ["name", "ofport", "mac_in_use", "lacp_current", "ingress_policing_rate"],
    "QoS": ["type", "queues", "other_config"],
    "Queue": ["other_config"],
    "Controller": ["target", "connection_mode"],
    "Manager": ["target", "connection_mode"],
}

_BALANCES = {"balance-slb": Bonding.LACP_BY_SOURCE, "balance-tcp": Bonding.LACP_BY_FLOW}


def read_bridges(replica: Replica) -> dict[int, Bridge]:
    """Return each bridge that is running, by its datapath id."""
    return {dpid: _bridge(replica, row) for dpid, row in _running(replica)}


def port_rows(replica: Replica, dpid: int) -> dict[str, Row]:
    """Return the ports of a bridge that is running, by their UUIDs."""
    return {uuid: replica["Port"][uuid] for uuid in dict(_running(replica))[dpid]["ports"]}


def _running(replica: Replica) -> Iterator[tuple[int, Row]]:
    for row in replica["Bridge"].values():
        for datapath_id in row["datapath_id"]:
            yield int(datapath_id, 16), row


def _bridge(replica: Replica, row: Row) -> Bridge:
    controllers = [replica["Controller"][uuid] for uuid in row["controller"]]
    managers = [m for m in replica["Manager"].values() if ":127." not in m["target"]]
    is_in_band = row["other_config"].get("disable-in-band") != "true" and any(
        remote["target"].startswith(("tcp:", "ssl:"))
        and remote["connection_mode"] != ["out-of-band"]
        for remote in (*controllers, *managers)
    )
    ports = [replica["Port"][uuid] for uuid in row["ports"]]
    return Bridge(
        tuple(sorted(_port(replica, as_configured(port)) for port in ports)),
        has_kernel_datapath=row["datapath_type"] in ("", "system"),
        is_in_band=is_in_band and bool(controllers),
        needs_in_band=any(remote["connection_mode"] == ["in-band"] for remote in controllers),
        reserved=frozenset(port["name"] for port in ports if is_reserved(port)),
    )


def _port(replica: Replica, row: Row) -> BridgePort:
    members = [replica["Interface"][uuid] for uuid in row["interfaces"]]
    bonding = _bonding(row, members)
    # A hash must keep choosing the same member, so only other bonds put their active one first.
    active = [] if bonding in _BALANCES.values() else row["bond_active_slave"]
    members.sort(
        key=lambda member: (bool(active) and member["mac_in_use"] != active, member["name"])
    )
    interfaces = (
        BridgeInterface(
            member["name"],
            _port_number(member["ofport"]),
            "".join(member["mac_in_use"]),
            1e3 * member["ingress_policing_rate"] or inf,
        )
        for member in members
    )
    shaping_bps = min((_shaping_bps(replica, replica["QoS"][q]) for q in row["qos"]), default=inf)
    return BridgePort(row["name"], tuple(interfaces), _vlans(row), bonding, shaping_bps)


def _port_number(ofport: list[int]) -> int:
    """Return the number that OpenFlow 1.3 has for a port, or 0. The database has 16 bits for it."""
    number = max([0, *ofport])
    return LOCAL if number == LOCAL & 0xFFFF else number


def _bonding(port: Row, members: list[Row]) -> Bonding:
    if len(members) < 2:
        return Bonding.NONE
    has_partner = any(member["lacp_current"] == [True] for member in members)
    falls_back = port["other_config"].get("lacp-fallback-ab") == "true" and not has_partner
    # Without LACP, a second member would bring back the frames that the first has sent.
    if port["lacp"] in ([], ["off"]) or falls_back:
        return Bonding.ACTIVE_BACKUP
    return _BALANCES.get("".join(port["bond_mode"]), Bonding.LACP_ACTIVE_BACKUP)


def _vlans(port: Row) -> PortVlans:
    mode = "".join(port["vlan_mode"]) or ("access" if port["tag"] else "trunk")
    native, trunks = sum(port["tag"]), vlan_set(port["trunks"]) or ALL_VLANS
    if mode == "trunk":
        return PortVlans(trunks)
    if mode in ("native-tagged", "native-untagged"):
        return PortVlans(trunks | vlan_set([native]), native, mode == "native-tagged")
    access = PortVlans(vlan_set([native]), native, admits_tags=False)
    if mode == "access":
        return access
    tag = VLAN_TAG if port["other_config"].get("qinq-ethtype") == "802.1q" else SERVICE_TAG
    return access._replace(tunnel_type=tag, customers=vlan_set(port["cvlans"]) or ALL_VLANS)


def _shaping_bps(replica: Replica, qos: Row) -> float:
    """Return the most that a port sends of the packets which are given no queue."""
    if qos["type"] == "egress-policer":
        return 8 * _rate(qos["other_config"], "cir")
    if qos["type"] not in ("linux-htb", "linux-hfsc"):
        return inf
    default_queue = replica["Queue"].get(qos["queues"].get(0), {"other_config": {}})
    return min(_rate(row["other_config"], "max-rate") for row in (qos, default_queue))


def _rate(settings: Mapping[str, str], key: str) -> float:
    text = settings.get(key, "")
    return (text.isdecimal() and float(text)) or inf
