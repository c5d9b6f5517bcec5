"""Real switches that forget, refuse, or speak another way to the controller."""

import re
import socket
from collections import defaultdict
from itertools import count

import pytest

from harness.certificates import Authority, certificate
from harness.connection import GROUPS_FULL, NO_GROUPS, FaultyConnection
from harness.lab import (
    GROUP,
    await_warning,
    controlled,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    ofctl,
    policy_flag,
    scenario,
    set_link,
    steady_rate_bps,
    stream_to,
)
from harness.networks import topology_of
from harness.sockets import is_flawless, probe, result
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.processes import ControllerProcess, ReceiverProcess
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.openflow import messages
from layercast.openflow.features import GroupFeatures
from layercast.openflow.layout import ForwardingEntry, Ingress, Layout, TreeId

FULL_TABLE = "--id=@t", "create", "flow_table", "flow_limit=1", "overflow_policy=refuse"


@in_lab
def test_deleted_entries_and_a_switch_that_returns_wiped_are_repaired():
    testbed, controller = controlled("ring", *policy_flag())
    receiver = stream_to(testbed, "h2")
    for wipe in ("del-flows", "del-groups"):
        ofctl(wipe, "s3")
        keep_receiving(receiver, packets=50)
    run("ovs-vsctl", "del-controller", "s3")
    await_warning(controller, "s3 is not connected")
    for wipe in ("del-flows", "del-groups"):
        ofctl(wipe, "s3")
    run("ovs-vsctl", "set-controller", "s3", controller.target)
    keep_receiving(receiver)
    assert steady_rate_bps(receiver, 1) == pytest.approx(3e6, rel=0.08)


@in_lab
def test_a_full_flow_table_and_a_wrong_version_show_while_the_stream_goes_on():
    running = experiment("ring", layer_rates="1M")
    (receiver,) = join(running, "h1")
    run("ovs-vsctl", "--", *FULL_TABLE, "--", "set", "bridge", "s4", "flow_tables:0=@t")
    probe(running.testbed, "h3", "listen", 20, GROUP)
    run("ovs-vsctl", "set", "bridge", "s3", "protocols=OpenFlow10")
    await_warning(running.controller, "s4 refused a change: its flow table is full")
    await_warning(running.controller, "does not speak OpenFlow 1.3")
    await_warning(running.controller, "s3 is not connected")
    wait_for(lambda: "flow table is full" in running.controller.log(), "the log")
    keep_receiving(receiver, packets=50)
    assert faults(receiver) == (0, 0)


@pytest.mark.parametrize(
    ("error", "cause"), [(NO_GROUPS, "lacks groups"), (GROUPS_FULL, "group table is full")]
)
@in_lab
def test_a_move_through_a_switch_that_refuses_groups_leaves_the_old_tree(error, cause):
    running = experiment("ring", layer_rates="1M")
    set_link(running, "s2", "s3", up=False)
    channel = FaultyConnection("s2")
    (receiver,) = join(running, "h2")
    channel.group_error = error
    set_link(running, "s2", "s3", up=True)
    assert cause in await_warning(running.controller, "s2 refused a change")
    wait_for(lambda: cause in running.controller.log(), "the log")
    keep_receiving(ReceiverProcess(running.testbed, "h3", "tv"), packets=20)
    channel.group_error = None
    wait_for(lambda: "group_id" in ofctl("dump-groups", "s2"), "the move to be tried again")
    keep_receiving(receiver, packets=50)
    assert link(running.controller, "s2", "s3")["load_bps"]
    assert faults(receiver) == (0, 0)


@in_lab
def test_switches_that_lack_features_deliver_and_one_that_refuses_is_routed_around():
    running = experiment("ring", layer_rates="200k,200k", protect=True)
    wait_for(lambda: running.controller.status()["settled"], "the entries of capable switches")
    for switch, lacks in (("s1", ["chaining", "bursts"]), ("s3", ["groups"]), ("s4", ["failover"])):
        FaultyConnection(switch, lacks=lacks)
    run("ovs-vsctl", "--", *FULL_TABLE, "--", "set", "bridge", "s2", "flow_tables:0=@t")
    for words in (
        "output actions are used: s3",
        "not protected: s1, s3, s4",
        "of s1 take no burst",
    ):
        await_warning(running.controller, words)
    receivers = join(running, "h2")  # whose cheapest path is through s2, while it is alone
    assert "s2 refused" in await_warning(running.controller, "trees avoid it")
    receivers += join(running, "h3")
    assert [listed(running.controller, host)["layers"] for host in ("h2", "h3")] == [2, 2]
    keep_receiving(*receivers, packets=50)
    assert [faults(receiver) for receiver in receivers] == [(0, 0)] * 2
    assert "group_id" not in ofctl("dump-groups", "s3")
    assert "type=ff" not in ofctl("dump-groups", "s1") + ofctl("dump-groups", "s4")
    meters = ofctl("dump-meters", "s1")
    assert "meter=" in meters and "burst" not in meters


@in_lab
def test_a_stray_marked_packet_caches_a_drop_of_nothing_else():
    controlled(topology_of("studio", "studio-s1 s1-s2"))
    stray = f"in_port=1,udp,dl_vlan=7,dl_dst=03:4c:43:00:00:01,nw_dst={GROUP}"
    trace = run("ovs-appctl", "ofproto/trace", "s2", stray)
    (cached,) = re.findall("Megaflow: (.*)\nDatapath actions: drop", trace)
    assert "dl_dst=03:4c:43:00:00:01," in cached
    assert re.search("dl_vlan=7,|vlan_tci=0x1007/0x1fff", cached)


@in_lab
def test_a_second_switch_with_the_same_datapath_id_is_named_and_harms_nothing():
    testbed, controller = controlled("ring", *policy_flag(layer_rates=["500k"]))
    receiver = stream_to(testbed, "h2")
    datapath, dpid = run("ovs-vsctl", "get", "bridge", "s2", "datapath_type", "datapath_id").split()
    twin = f"datapath_type={datapath}", f"other_config:datapath-id={dpid}", "fail_mode=secure"
    run("ovs-vsctl", "add-br", "a2", "--", "set", "bridge", "a2", *twin)
    run("ovs-vsctl", "set-controller", "a2", controller.target)
    assert "a2 is turned away, because s2" in await_warning(controller, "duplicate datapath id")
    keep_receiving(receiver, packets=100)
    assert faults(receiver) == (0, 0) and "disconnected" not in controller.log()


@in_lab
def test_open_vswitch_takes_a_bucket_list_too_long_for_one_message():
    """The lab cannot make so many ports, so only the last of each part leads to a host."""
    topology = topology_of("studio h1 h2", "studio-s1 s1-h1 s1-h2")
    testbed = Testbed(scenario(topology).topology)
    for interface, port in (("s1-eth2", 1023), ("s1-eth3", 4001)):
        run("ovs-vsctl", "set", "interface", interface, f"ofport_request={port}")
    layout = Layout(TreeId(GROUP), 1, Ingress(1, 1), defaultdict(count(1).__next__).__getitem__)
    entry = ForwardingEntry(1, (), tuple(range(2, 4002)))
    features = GroupFeatures(replication=True, chaining=True)
    ingress = layout.ingress_flow(entry, None, features)
    entries = *layout.entries(entry, True, features), ingress
    with socket.socket(socket.AF_UNIX) as switch:
        switch.connect(f"{SCRATCH}/s1.mgmt")
        switch.sendall(b"\4\0\0\x08\0\0\0\0" + b"".join(messages.add(e, 0) for e in entries))
        wait_for(lambda: "actions=" in ofctl("dump-flows", "s1"), "the entries")
    assert ofctl("dump-groups", "s1").count("output:") == 4000
    probe(testbed, "studio", "send", GROUP, 2e5, 10)
    listeners = [probe(testbed, host, "listen", 1, GROUP) for host in ("h1", "h2")]
    assert all(is_flawless(result(listener)) for listener in listeners)


@pytest.mark.needs("openssl")
@in_lab
def test_tls_admits_only_switches_with_a_signed_certificate():
    authority = Authority(SCRATCH)
    key, cert = authority.sign("controller")
    controller = ControllerProcess(
        ["--tls-cert", cert, "--tls-key", key, "--tls-ca", authority.cert]
    )
    testbed = Testbed(scenario("ring").topology)
    controller.wait_until_up()
    # A client that says nothing holds up no one.
    with socket.create_connection(("127.0.0.1", 6653)):
        run("ovs-vsctl", "set-ssl", *certificate(SCRATCH, "stranger"), authority.cert)
        testbed.connect("ssl:127.0.0.1:6653")
        await_warning(controller, "TLS")
        assert not controller.status()["switches"]
        run("ovs-vsctl", "set-ssl", *authority.sign("switch"), authority.cert)
        wait_for(lambda: len(controller.status()["links"]) >= 8, "the switches", 8)
