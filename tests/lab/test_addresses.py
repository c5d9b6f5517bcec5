"""Hosts whose ports and addresses change, or that must be looked for."""

import subprocess
from pathlib import Path

import pytest

from harness import packets
from harness.lab import (
    GROUP,
    await_warning,
    controlled,
    in_lab,
    keep_receiving,
    link,
    policy_flag,
    served,
)
from harness.networks import topology_of
from harness.sockets import (
    enable_ipv6,
    is_flawless,
    probe,
    result,
    shell,
    sniffing,
    stopped,
    streams_in,
)
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import LAYERCAST, ReceiverProcess, scratch_file
from layercast.experiments.lab.testbed import wait_for

STAR = topology_of("studio h1 h2 h3", "studio-s1 s1-h1 s1-h2 s1-h3")
ONE_LAYER = {"layer_rates": ["500k"]}


@in_lab
def test_declared_hosts_are_followed_to_new_ports_by_port_name_and_by_address():
    studio, first, second, third = STAR["links"]
    told = {
        "hosts": {"studio": None, "h1": None, "h2": "10.0.0.3", "h3": None},
        "links": [studio, first | {"ports": {"s1": "vnet0"}}, second, third],
    }
    flags = "--topo", scratch_file(".json", told), *policy_flag(**ONE_LAYER, source="studio")
    testbed, controller = controlled(STAR, *flags)
    probe(testbed, "studio", "send", GROUP, 4e5, 60)
    for number, (old, new) in enumerate(
        (("s1-eth1", "s1-eth1"), ("s1-eth2", "vnet0"), ("s1-eth3", "vnet1")), 7
    ):
        run("ovs-vsctl", "del-port", old)
        run("ip", "-batch", "-", script=f"link set {old} down\nlink set {old} name {new} up\n")
        renumbered = "set", "interface", new, f"ofport_request={number}"
        run("ovs-vsctl", "add-port", "s1", new, "--", *renumbered)
    for host in ("h1", "h2"):
        probe(testbed, host, "listen", 60, GROUP)
    wait_for(lambda: served(controller) == {"h1", "h2"}, "the hosts, under their names")
    listeners = [probe(testbed, host, "listen", 1, GROUP) for host in ("h1", "h2")]
    assert all(is_flawless(result(listener)) for listener in listeners)


@in_lab
def test_a_sender_uses_its_second_address_and_a_renumbered_receiver_loses_its_rights():
    keys = {"source": "10.0.0.50", "allow": "10.0.0.0/24"}
    testbed, controller = controlled(STAR, *policy_flag(**ONE_LAYER, **keys))
    shell(testbed, "studio", "ip address add 10.0.0.50/8 dev studio-eth0")
    testbed.start("studio", *LAYERCAST, "send", "tv")
    receiver = ReceiverProcess(testbed, "h1", "tv")
    keep_receiving(receiver, packets=20)
    receiver.stop()

    def renumber(old, new):
        shell(
            testbed,
            "h2",
            f"ip address add {new}/32 dev h2-eth0",
            f"ip address del {old} dev h2-eth0",
            "ip route replace 224.0.0.0/4 dev h2-eth0",
        )

    probe(testbed, "h2", "listen", 60, GROUP)
    wait_for(lambda: served(controller) == {"10.0.0.3"}, "the join")
    renumber("10.0.0.3/8", "10.0.0.77")
    probe(testbed, "h2", "listen", 60, "239.7.7.7")  # so that it says something
    wait_for(lambda: served(controller) == {"10.0.0.77"}, "its new name")
    renumber("10.0.0.77/32", "10.9.0.1")
    probe(testbed, "h2", "listen", 60, "239.7.7.8")
    await_warning(controller, "`allow` keeps these hosts out of tv: 10.9.0.1")
    wait_for(lambda: controller.status()["settled"], "the prune")
    with sniffing(testbed, "h2") as frames:
        assert result(probe(testbed, "h3", "listen", 0.5, GROUP))[GROUP]["packets"]
    assert not streams_in(frames)


@in_lab
def test_ipv6_sources_static_members_and_allowed_listeners_are_looked_for():
    keys = {"group": "ff15::1", "source": "fd00::1", "allow": "fd00::/64"}
    testbed, controller = controlled(STAR, *policy_flag(**ONE_LAYER, **keys))
    enable_ipv6(testbed)
    shell(
        testbed,
        "h3",
        "ip address del fd00::4/64 dev h3-eth0",
        "ip address add fd99::4/64 dev h3-eth0 nodad",
    )
    static = "PUT", "/api/v1/sessions/tv/receivers/fd00::3", {"static": True}
    assert controller.request(*static)[0] == 200
    testbed.start("studio", *LAYERCAST, "send", "tv")
    inside, outside = (probe(testbed, host, "listen", 60, "ff15::1") for host in ("h1", "h3"))
    wait_for(lambda: len(served(controller)) == 2, "the listener and the static member", 30)
    await_warning(controller, "`allow` keeps these hosts out of tv")
    with sniffing(testbed, "h2") as frames:
        wait_for(
            lambda: result(probe(testbed, "h1", "listen", 0.5, "ff15::1"))["ff15::1"]["packets"],
            "the stream",
        )
    assert streams_in(frames) == {"ff15::1"}
    assert [bool(stopped(each)["ff15::1"]["packets"]) for each in (inside, outside)] == [
        True,
        False,
    ]


@pytest.mark.needs("dhcpcd")
@in_lab
def test_a_booting_source_keeps_its_address_and_a_silent_one_is_found():
    testbed, controller = controlled(STAR, *policy_flag(**ONE_LAYER, source="10.0.0.50"))
    for folder in filter(Path.exists, map(Path, ("/var/lib/dhcpcd", "/var/lib/dhcpcd5"))):
        run("mount", "-t", "tmpfs", "tmpfs", folder)
    shell(testbed, "studio", "ip address flush dev studio-eth0")
    dhcpcd = "dhcpcd -4 --nobackground -f /dev/null -c /bin/true -S ip_address=10.0.0.50/8"
    with sniffing(testbed, "h2") as frames:
        booting = testbed.start(
            "studio", *dhcpcd.split(), "studio-eth0", stderr=subprocess.PIPE, text=True
        )
        # The controller searches again whenever the settings change.
        while not link(controller, "10.0.0.50", "s1"):
            controller.request("PUT", "/api/v1/sessions/radio", {"source": "10.0.0.99"})
            result(probe(testbed, "h3", "listen", 0.3, GROUP))
            assert booting.poll() is None
    searches = [arp for frame in frames if (arp := packets.decode(frame).get("arp"))]
    assert sum(arp.dst_ip == "10.0.0.50" for arp in searches) > 6  # dhcpcd sends five of them

    shell(testbed, "h1", "sysctl -q net.ipv4.conf.all.rp_filter=1")
    assert controller.request("PUT", "/api/v1/sessions/radio", {"source": "10.0.0.2"})[0] == 200
    wait_for(lambda: link(controller, "10.0.0.2", "s1"), "the silent source")
