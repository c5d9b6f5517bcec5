"""A switch's entries as the controller's values, from what os-ken's parser has read."""

from ipaddress import ip_address

from os_ken.ofproto import ofproto_v1_3 as of

from layercast.openflow import entries
from layercast.openflow.entries import (
    Bucket,
    Group,
    ListedFlow,
    Meter,
    Rule,
)

_SET_FIELDS = {name: kind for kind, name in entries.SET_FIELDS.items()} | {
    "reg13": entries.SET_ADMITTED,
    "reg14": entries.SET_READDRESSED,
    "reg15": entries.SET_EXIT_PORT,
}
_ARGUMENTS = {of.OFPAT_OUTPUT: "port", of.OFPAT_GROUP: "group_id", of.OFPAT_SET_QUEUE: "queue_id"}


def listed_flow(flow):
    def read_rule():
        steps = flow.instructions
        meter = next((step.meter_id for step in steps if hasattr(step, "meter_id")), 0)
        actions = (action for step in steps for action in getattr(step, "actions", ()))
        return Rule(dict(flow.match.items()), meter, tuple(map(_action, actions)))

    counts = int(flow.byte_count), int(flow.packet_count)
    return ListedFlow(flow.cookie, *counts, flow.table_id, read_rule)


def listed_group(group_id, kind, buckets):
    listed = (Bucket(tuple(map(_action, bucket.actions)), bucket.watch_port) for bucket in buckets)
    return Group(group_id, kind, tuple(listed))


def listed_meter(meter_id, flags, bands):
    rate, burst = (bands[0].rate, bands[0].burst_size) if bands else (0, 0)
    return Meter(meter_id, rate, burst * bool(flags & of.OFPMF_BURST), bool(flags & of.OFPMF_PKTPS))


def _action(action):
    if action.type == of.OFPAT_SET_FIELD:
        kind, value = _SET_FIELDS[action.key], action.value
        if kind == entries.SET_MAC:
            return kind, int(value.replace(":", ""), 16)
        return kind, int(ip_address(value)) if isinstance(value, str) else value
    if hasattr(action, "table_id"):
        return entries.RESUBMIT, action.table_id
    return action.type, getattr(action, _ARGUMENTS.get(action.type, ""), 0)
