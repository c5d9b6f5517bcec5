from collections import defaultdict
from itertools import count, permutations

import pytest

from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.switch import Switch
from layercast.openflow import messages
from layercast.openflow.features import GroupFeatures
from layercast.openflow.layout import Failover, ForwardingEntry, Ingress, Layout, TreeId
from layercast.openflow.shadow import ShadowTable

EVERYTHING = GroupFeatures(True, True, True)
MARK = (b"\x03\x4c" + TreeId("239.1.1.1").label.to_bytes(2, "big") + b"\0\3").hex(":")
PACKET = {
    "eth_dst": MARK,
    "vlan_vid": 0,
    "eth_type": 0x800,
    "ipv4_dst": "239.1.1.1",
}


def new_layout():
    return Layout(TreeId("239.1.1.1"), 3, Ingress(1, 1), defaultdict(count(1).__next__).__getitem__)


@pytest.mark.parametrize("features", [EVERYTHING, GroupFeatures(True), GroupFeatures()])
def test_a_port_list_too_long_for_one_group_reaches_every_port(features):
    switch, ports = Switch(1, Agenda()), tuple(range(2, 4002))
    switch.has_groups, switch.chains = features.replication, features.chaining
    for entry in new_layout().entries(ForwardingEntry(1, (), ports), False, features):
        message = messages.add(entry, 0)
        assert len(message) < 65536 and switch.apply(message) == []
    assert sorted(copy.port for step in switch.steps(1, PACKET) for copy in step.copies) == list(
        ports
    )
    assert not switch.steps(2, PACKET)


def orders_within_barriers(sent):
    """Every order in which a switch may apply the messages (OpenFlow 1.3, section 6.2)."""
    if messages.ORDERING_BARRIER not in sent:
        return list(permutations(sent))
    at = sent.index(messages.ORDERING_BARRIER)
    rest = orders_within_barriers(sent[at + 1 :])
    return [first + later for first in permutations(sent[:at]) for later in rest]


@pytest.mark.parametrize("after", [ForwardingEntry(1, (2,)), ForwardingEntry(1)])
def test_a_child_group_outlives_its_parents_reference_in_any_order_of_messages(after):
    protected = ForwardingEntry(1, (2, 3), failovers=(Failover(2, 1, 4), Failover(3, 2, 4)))
    layout, shadow = new_layout(), ShadowTable()
    old, new = (layout.entries(entry, False, EVERYTHING) for entry in (protected, after))
    installing = shadow.change((), old, 0)
    for order in orders_within_barriers(shadow.change(old, new, 0)):
        switch = Switch(1, Agenda())
        for message in (*installing, *order):
            switch.apply(message)
        assert not switch.errors
        assert len(switch.groups) == len(after.trunk_ports)
