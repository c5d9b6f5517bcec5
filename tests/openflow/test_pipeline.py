from itertools import count

from harness.switch import Switch
from layercast.openflow import messages
from layercast.openflow.pipeline import Channel, ForwardingEntry, Layout


def test_a_bucket_list_too_long_for_one_message_is_split():
    ids, numbers = {}, count(1)
    layout = Layout(
        Channel("239.1.1.1"), 3, lambda role: ids.get(role) or ids.setdefault(role, next(numbers))
    )
    switch, ports = Switch(1), tuple(range(2, 4002))
    for entry in layout.entries(ForwardingEntry(1, (), ports), is_ingress=False):
        message = messages.add(entry, 0)
        assert len(message) < 65536 and switch.apply(message, 0) == ([], [])
    copies = switch.forward(
        {"in_port": 1, "vlan_vid": 0x1003, "eth_type": 0x800, "ipv4_dst": "239.1.1.1"}
    )
    assert sorted(port for port, _ in copies) == list(ports)
    assert not switch.forward(
        {"in_port": 2, "vlan_vid": 0x1003, "eth_type": 0x800, "ipv4_dst": "239.1.1.1"}
    )
