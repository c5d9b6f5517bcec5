"""VLAN settings and bonds, first on plain Open vSwitch and then after the hand-over."""

import pytest

from harness.foreign import ip
from harness.lab import GROUP, in_lab, policy_flag, warned
from harness.machines import hand_over, plain_testbed, port_of
from harness.networks import topology_of
from harness.sockets import (
    answers_ping,
    arrives_whole,
    counted,
    exchanged,
    probe,
    stopped,
)
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import wait_for

TAGS = "", "81006000", "8100000a", "81000014", "8100001e"  # none, a priority, and VLANs 10 to 30


def configure(testbed, switch, neighbour, *settings):
    (port,) = port_of(testbed, switch, neighbour)
    run("ovs-vsctl", "set", "port", port, *settings)


@pytest.mark.kernel
@in_lab
def test_tag_trunks_and_vlan_mode_mean_what_they_mean_on_the_plain_switch():
    settings = {
        "a10": ("s1", "tag=10"),
        "b10": ("s2", "tag=10"),
        "a20": ("s1", "tag=20"),
        "b20": ("s2", "tag=20"),
        "a30": ("s1", "tag=30"),
        "trunk": ("s2", "trunks=20,30"),
        "tagged": ("s1", "vlan_mode=native-tagged", "tag=10", "trunks=30"),
        "untagged": ("s2", "vlan_mode=native-untagged", "tag=20"),
        "tunnel": ("s1", "vlan_mode=dot1q-tunnel", "tag=40", "cvlans=0,10"),
        "open": ("s1", "trunks=[]"),
    }
    hosts, wires = list(settings), " ".join(f"{h}-{s[0]}" for h, s in settings.items())
    testbed = plain_testbed(topology_of(" ".join(hosts), f"{wires} s1-s2"))
    for host, (switch, *columns) in settings.items():
        configure(testbed, switch, host, *columns)
    configure(testbed, "s1", "s2", "trunks=10,20")
    plain = exchanged(testbed, hosts, TAGS), exchanged(testbed, hosts, TAGS, to=["a10", "untagged"])
    assert plain[0]["a10 ", "b10", ""] == 3 and not plain[0]["a10 ", "a20", ""]

    controller = ControllerProcess(policy_flag(vlan=10))
    hand_over(controller, "s1", "s2")
    assert exchanged(testbed, hosts, TAGS) == plain[0]
    assert exchanged(testbed, hosts, TAGS, to=["a10", "untagged"]) == plain[1]

    probe(testbed, "a10", "send", GROUP, 3e5, 120)
    totals = counted(testbed, ["b10", "b20"], GROUP, seconds=2)
    assert not totals.pop("b20")[GROUP]["packets"] and arrives_whole(totals)
    assert not warned(controller, "database")

    staying = probe(testbed, "b10", "listen", 120, GROUP)
    configure(testbed, "s2", "b20", "tag=10")
    configure(testbed, "s1", "s2", "trunks=10,30")
    wait_for(lambda: answers_ping(testbed, "b20", "10.0.0.1"), "the new tag")
    assert arrives_whole(counted(testbed, ["b20"], GROUP, seconds=2))
    assert exchanged(testbed, ["a20", "a30", "untagged"]).keys() == {
        ("a30 ", "untagged", "8100001e")
    }
    assert arrives_whole({"b10": stopped(staying)})


def add_bond(testbed, switch, neighbour, *settings):
    members = port_of(testbed, switch, neighbour)
    removals = (word for member in members for word in ("--", "del-port", member))
    run("ovs-vsctl", *removals, "--", "add-bond", switch, f"{switch}-bond", *members, *settings)
    return members


LACP = "lacp=active", "bond_mode=balance-tcp", "other_config:lacp-time=fast"


@pytest.mark.parametrize("kind", [pytest.param("lacp", marks=pytest.mark.kernel), "active-backup"])
@in_lab
def test_a_bond_is_one_port_whose_members_may_fail(kind):
    """The bond leads from s1 to a switch that stays plain, and with LACP is then attached too."""
    hosts = ["studio", "near", "far1", "far2"]
    testbed = plain_testbed(
        topology_of(" ".join(hosts), "studio-s1 near-s1 s1-up s1-up up-far1 up-far2")
    )
    members = add_bond(testbed, "s1", "up", *(LACP if kind == "lacp" else ()))
    if kind == "lacp":
        add_bond(testbed, "up", "s1", *LACP)
    wait_for(lambda: answers_ping(testbed, "studio", "10.0.0.3"), "the bond")
    plain = exchanged(testbed, hosts), exchanged(testbed, hosts, to=hosts)
    assert [list(counts.values()) for counts in plain] == [[3] * 12] * 2

    controller = ControllerProcess(policy_flag())
    hand_over(controller, "s1")
    probe(testbed, "studio", "send", GROUP, 3e5, 300)

    def works_as_the_plain_switch_did():
        wait_for(lambda: answers_ping(testbed, "far2", "10.0.0.2"), "a ping")
        assert (exchanged(testbed, hosts), exchanged(testbed, hosts, to=hosts)) == plain
        return arrives_whole(counted(testbed, ["near", "far1"], GROUP))

    assert works_as_the_plain_switch_did() and not controller.status()["segments"]
    if kind == "lacp":
        hand_over(controller, "up")
        assert sum(k["from"] == "s1" and k["to"] == "up" for k in controller.status()["links"]) == 1
    for member in members:
        listener = probe(testbed, "far2", "listen", 60, GROUP)
        assert arrives_whole(counted(testbed, ["far2"], GROUP, seconds=1))
        ip(f"link set {member} down")
        wait_for(
            lambda: f"member {member}: disabled" in run("ovs-appctl", "bond/show"), "the failure"
        )
        assert works_as_the_plain_switch_did()
        totals = stopped(listener)[GROUP]
        assert totals["gap_s"] < 1.5 and not totals["duplicates"]
        ip(f"link set {member} up")
        wait_for(lambda: f"{member}: enabled" in run("ovs-appctl", "bond/show"), "the member")
    assert "failed" not in controller.log()
