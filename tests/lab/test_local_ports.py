"""Hosts on the switch's own machine, and tunnels as links."""

import pytest

from harness.foreign import ip
from harness.lab import GROUP, controlled, in_lab, link, policy_flag
from harness.machines import hand_over
from harness.networks import topology_of
from harness.sockets import answers_ping, arrives_whole, counted, probe, result, shell
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.testbed import wait_for


def reaches(testbed, host, address):
    return wait_for(lambda: answers_ping(testbed, host, address), f"a ping of {address}", 5)


@pytest.mark.kernel
@in_lab
def test_the_local_port_and_internal_ports_are_hosts():
    topology = topology_of("studio spare", "studio-s1 s1-s2 s2-spare")
    testbed, _ = controlled(topology, *policy_flag())
    probe(testbed, "studio", "send", GROUP, 5e5, 60)

    def is_served(host, device, address):
        setting_up = f"ip address add {address}/8 dev {device}", f"ip link set {device} up"
        shell(testbed, host, *setting_up, f"ip route replace 224.0.0.0/4 dev {device}")
        assert reaches(testbed, "studio", address)
        return arrives_whole(counted(testbed, [host], GROUP, seconds=1))

    assert is_served(None, "s2", "10.0.0.50")
    ip("address flush dev s2")
    for port in ("inner", "moved"):
        run("ovs-vsctl", "add-port", "s2", port, "--", "set", "interface", port, "type=internal")
    assert is_served(None, "inner", "10.0.0.51")
    shell(testbed, "spare", "ip link set spare-eth0 down")
    ip(f"link set moved netns {testbed.net['spare'].pid}")
    assert is_served("spare", "moved", "10.0.0.52")


@in_lab
def test_a_machine_with_its_address_on_the_bridge_stays_reachable():
    """The bridge works as a plain switch, and is then handed over with `attach`."""

    def plain_switch(name):
        run("ovs-vsctl", "del-fail-mode", name)
        ip(f"address add 10.0.0.50/8 dev {name}", f"link set {name} up")

    topology = topology_of("studio admin", "studio-s1 s1-br0 br0-admin")
    testbed, controller = controlled(topology, foreign={"br0": plain_switch})
    assert reaches(testbed, "admin", "10.0.0.50")
    hand_over(controller, "br0")
    wait_for(lambda: link(controller, "s1", "br0"), "the link")
    assert reaches(testbed, "admin", "10.0.0.50") and reaches(testbed, "studio", "10.0.0.50")
    listener = probe(testbed, None, "listen", 1, "10.0.0.50")
    probe(testbed, "admin", "send", "10.0.0.50", 5e5, 2)
    assert arrives_whole({"br0": result(listener)})


@pytest.mark.kernel
@pytest.mark.netem
@in_lab
def test_vxlan_and_gre_ports_are_links():
    topology = topology_of("studio h1 h2", "studio-s1 s2-h1 s3-h2")
    testbed, controller = controlled(topology, *policy_flag())
    for kind, ends in (("vxlan", (1, 2)), ("gre", (2, 3))):
        for near, far in (ends, ends[::-1]):
            options = f"options:local_ip=127.0.0.{near}", f"options:remote_ip=127.0.0.{far}"
            setting = "set", "interface", f"{kind}{near}", f"type={kind}", *options
            run("ovs-vsctl", "add-port", f"s{near}", f"{kind}{near}", "--", *setting)
    wait_for(lambda: link(controller, "s1", "s2") and link(controller, "s2", "s3"), "the links")
    probe(testbed, "studio", "send", GROUP, 3e5, 60)
    assert reaches(testbed, "h2", "10.0.0.1")
    assert arrives_whole(counted(testbed, ["h1", "h2"], GROUP, seconds=2))
