"""Frames as hosts send them, built by os-ken's packet library and not by the code under test."""

import struct
from functools import cache, lru_cache
from ipaddress import ip_address

from os_ken.lib.packet import arp, ethernet, icmpv6, igmp, ipv4, ipv6, lldp, packet, udp

IS_INCLUDE, IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW, BLOCK = range(1, 7)


def build(*protocols):
    made = packet.Packet()
    for protocol in protocols:
        made.add_protocol(protocol)
    made.serialize()
    return bytes(made.data)


def group_mac(group):
    packed = ip_address(group).packed
    prefix = b"\x33\x33" + packed[-4:-2] if ":" in group else bytes((1, 0, 0x5E, packed[1] & 127))
    return (prefix + packed[-2:]).hex(":")


def tagged(frame, vlan):
    return frame[:12] + b"\x81\x00" + vlan.to_bytes(2, "big") + frame[12:] if vlan else frame


def untagged(frame):
    """The frame without its tag, and its VLAN."""
    if frame[12:14] != b"\x81\x00":
        return frame, 0
    return frame[:12] + frame[16:], int.from_bytes(frame[14:16], "big") & 0xFFF


def _ip(mac, source, destination, protocol, *rest):
    if ":" in destination:
        header = ipv6.ipv6(src=source, dst=destination, nxt=protocol)
        frame = build(ethernet.ethernet(group_mac(destination), mac, 0x86DD), header, *rest)
        if protocol != 58:
            return frame
        # MLD has a router alert. os-ken would get the checksum wrong with it, so it comes after.
        length = int.from_bytes(frame[18:20], "big") + 8
        alert = bytes((58, 0, 5, 2, 0, 0, 1, 0))
        return frame[:18] + length.to_bytes(2, "big") + b"\0" + frame[21:54] + alert + frame[54:]
    header = ipv4.ipv4(src=source, dst=destination, proto=protocol)
    return build(ethernet.ethernet(group_mac(destination), mac, 0x0800), header, *rest)


@cache
def report(mac, source, records):
    """IGMPv3 or MLDv2. `records` are (type, group, sources)."""
    if ":" in records[0][1]:
        listed = [icmpv6.mldv2_report_group(t, address=g, srcs=list(s)) for t, g, s in records]
        body = icmpv6.icmpv6(143, data=icmpv6.mldv2_report(records=listed))
        return _ip(mac, "fe80::1", "ff02::16", 58, body)
    listed = [igmp.igmpv3_report_group(t, address=g, srcs=list(s)) for t, g, s in records]
    return _ip(mac, source, "224.0.0.22", 2, igmp.igmpv3_report(records=listed))


def old_report(mac, source, group, kind):
    """IGMPv1 (0x12), IGMPv2 (0x16, and 0x17 to leave) or MLDv1 (131, and 132 to leave)."""
    if ":" in group:
        return _ip(mac, "fe80::1", group, 58, icmpv6.icmpv6(kind, data=icmpv6.mld(0, group)))
    return _ip(mac, source, group, 2, igmp.igmp(kind, address=group))


@cache
def datagram(mac, source, destination, payload=b"x", source_port=50000, port=5004):
    return _ip(mac, source, destination, 17, udp.udp(source_port, port), payload)


def unicast(mac, source, to_mac, destination):
    header = ipv4.ipv4(src=source, dst=destination, proto=17)
    return build(ethernet.ethernet(to_mac, mac), header, udp.udp(1000, 1000), b"x")


@cache
def arp_frame(mac, source, target, reply_to=None):
    body = arp.arp_ip(2 if reply_to else 1, mac, source, "00:00:00:00:00:00", target)
    return build(ethernet.ethernet(reply_to or "ff:ff:ff:ff:ff:ff", mac, 0x0806), body)


def general_query(mac, source, version=3):
    if ":" in source:
        return _ip(
            mac, source, "ff02::1", 58, icmpv6.icmpv6(130, data=icmpv6.mldv2_query(qqic=125))
        )
    body = igmp.igmpv3_query(qqic=125) if version == 3 else igmp.igmp(maxresp=100)
    return _ip(mac, source, "224.0.0.1", 2, body)


def pim_hello(mac, source, hold_s=105):
    checksum = 0xFFFF - (0x2000 + 1 + 2 + hold_s)
    return _ip(mac, source, "224.0.0.13", 103, struct.pack("!5H", 0x2000, checksum, 1, 2, hold_s))


def records_in(frame):
    """The (type, group, sources) of an IGMP or MLD report. Older ones count as in RFC 3376."""
    parts = decode(frame)
    if message := parts.get("icmpv6"):
        listed = message.data.records if message.type_ == 143 else ()
    elif message := parts.get("igmpv3_report"):
        listed = message.records
    else:
        message = parts.get("igmp")
        kinds = {0x16: IS_EXCLUDE, 0x17: TO_INCLUDE}
        return (
            [(kinds[message.msgtype], message.address, ())]
            if message and message.msgtype in kinds
            else []
        )
    return [(record.type_, record.address, tuple(record.srcs)) for record in listed]


def other_devices_chatter(mac):
    """A router's LLDP, and its queries in IGMPv2, IGMPv3 and MLDv2."""
    identity = [
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=b"dpid:%016x" % 2),
        lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"3"),
        lldp.TTL(ttl=120),
        lldp.End(),
    ]
    mld = icmpv6.icmpv6(130, data=icmpv6.mldv2_query())
    return [
        build(ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, mac, 0x88CC), lldp.lldp(identity)),
        _ip(mac, "10.0.0.250", "224.0.0.1", 2, igmp.igmp(maxresp=10)),
        _ip(mac, "10.0.0.250", "224.0.0.1", 2, igmp.igmpv3_query()),
        _ip(mac, "fe80::1", "ff02::1", 58, mld),
    ]


def decode(frame):
    """The frame's protocols by name."""
    return {getattr(p, "protocol_name", "payload"): p for p in packet.Packet(frame).protocols}


@lru_cache(maxsize=1024)
def header_fields(frame):
    """What a switch would match on."""
    has_tag, (frame, vlan) = frame[12:14] == b"\x81\x00", untagged(frame)
    fields = {
        "eth_dst": frame[:6].hex(":"),
        "eth_src": frame[6:12].hex(":"),
        "eth_type": int.from_bytes(frame[12:14], "big"),
        "vlan_vid": 0x1000 * has_tag | vlan,
    }
    if fields["eth_type"] == 0x0800 and frame[23:24] == b"\x02":
        frame = frame[: 14 + 4 * (frame[14] & 15)]  # os-ken fails on damaged IGMP; a switch doesn't
    parts = decode(frame) if fields["eth_type"] in (0x0800, 0x86DD) else {}
    if v4 := parts.get("ipv4"):
        fields |= {"ipv4_src": v4.src, "ipv4_dst": v4.dst, "ip_proto": v4.proto}
    if v6 := parts.get("ipv6"):
        protocol = v6.ext_hdrs[-1].nxt if v6.ext_hdrs else v6.nxt
        fields |= {"ipv6_src": v6.src, "ipv6_dst": v6.dst, "ip_proto": protocol}
    if "udp" in parts:
        fields |= {"udp_src": parts["udp"].src_port, "udp_dst": parts["udp"].dst_port}
    if "icmpv6" in parts:
        fields["icmpv6_type"] = parts["icmpv6"].type_
    return fields
