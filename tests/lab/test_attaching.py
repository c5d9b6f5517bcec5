"""`attach` and `detach`, on machines that each run an Open vSwitch of their own."""

import json
import re
import socket
from contextlib import ExitStack
from pathlib import Path

from harness import packets
from harness.certificates import Authority
from harness.foreign import ip
from harness.lab import (
    GROUP,
    TV,
    await_warning,
    in_lab,
    link,
    listed,
    policy_flag,
    scenario,
    start_etcd,
    warned,
)
from harness.machines import (
    CONTROLLER,
    Machine,
    SwitchMachine,
    lan_of,
    remote_controller,
)
from harness.networks import topology_of
from harness.sockets import (
    answers_ping,
    arrives_whole,
    counted,
    exchanged,
    probe,
    sniffing,
)
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.testbed import Testbed, wait_for

ATTACH = f"layercast attach br0 --controller {CONTROLLER}"


def reaches(testbed, host, other):
    address = testbed.net[other].IP()
    return wait_for(lambda: answers_ping(testbed, host, address), f"a ping from {host} to {other}")


def settings_of(machine):
    """All that `attach` might change, without the rows' identities and what the switch writes."""
    columns = {
        "open_vswitch": "external_ids,ssl",
        "bridge": "protocols,fail_mode,other_config,external_ids",
        "port": "name,vlan_mode,cvlans,external_ids",
        "controller": "target,connection_mode,max_backoff",
        "manager": "target",
    }
    return machine.shell(
        *(
            f"ovs-vsctl --format=csv --columns={names} list {table} | sort"
            for table, names in columns.items()
        ),
        "ovs-vsctl get interface eth1 bfd",
        "ovs-ofctl -O OpenFlow13 --no-stats dump-flows br0 | sort",
        "ovs-ofctl -O OpenFlow13 dump-groups br0",
        "ovs-ofctl -O OpenFlow13 dump-meters br0",
    )


@in_lab
def test_a_remote_bridge_is_attached_followed_and_given_back_as_it_was():
    hosts = ["studio", "viewer", "guest"]
    testbed = lan_of(*hosts, "box")
    box = SwitchMachine(testbed, "box")
    for number, (host, tag) in enumerate(zip(hosts, (10, 10, 20), strict=True), 1):
        box.plug(f"eth{number}", host, f"tag={tag}")
    box.shell(
        "ovs-vsctl set bridge br0 protocols=OpenFlow10,OpenFlow13 external_ids:owner=us",
        "ovs-ofctl -O OpenFlow13 add-group br0 group_id=7,type=all,bucket=output:1",
        "ovs-ofctl -O OpenFlow13 add-meter br0 meter=3,kbps,band=type=drop,rate=500",
        "ovs-ofctl -O OpenFlow13 add-flow br0 priority=9,udp,udp_dst=9,actions=meter:3,group:7",
    )
    before, plain = settings_of(box), exchanged(testbed, hosts)
    assert plain.keys() == {("studio ", "viewer", ""), ("viewer ", "studio", "")}

    controller = remote_controller(*policy_flag(vlan=10, layer_rates=["1M"]))
    for mistake, complaint in (
        (f"{ATTACH}:6654", "no controller answers at 10.0.0.100:6654 (Connection refused)"),
        (f"{ATTACH} --bfd eth9", "br0 has no interface 'eth9'"),
        (ATTACH.replace("br0", "br1"), "no bridge 'br1'"),
        ("layercast detach br0", "was not handed over"),
    ):
        status, printed = box.attempt(mistake)
        assert status and complaint in printed and settings_of(box) == before

    assert box.shell(ATTACH) == f"br0 is attached to tcp:{CONTROLLER}:6653\n"
    reaches(testbed, "viewer", "studio")
    wait_for(lambda: controller.status()["settled"], "the ports to flood")
    assert exchanged(testbed, hosts) == plain and not warned(controller, "database")

    probe(testbed, "studio", "send", GROUP, 3e5, 120)
    probe(testbed, "viewer", "listen", 120, GROUP)
    qos = "--id=@q create qos type=linux-htb other_config:max-rate=4000000"

    def limit_bps():
        return listed(controller, "10.0.0.2").get("isolated_bps", 0) / 0.95

    for rate_bps, setting in (
        (8e6, "set interface eth1 ingress_policing_rate=8000"),
        (4e6, f"set port eth2 qos=@q -- {qos}"),
    ):
        box.shell(f"ovs-vsctl {setting}")
        wait_for(lambda: limit_bps() == rate_bps, "the port's rate")

    # Without the database, even a restarted controller goes by the settings that were last seen.
    box.shell("ovs-vsctl del-manager")
    assert "bonds, VLAN settings" in await_warning(controller, "database cannot be read")
    controller.process.terminate()
    controller.process.wait()
    controller.start()
    controller.wait_until_up()
    wait_for(lambda: listed(controller, "10.0.0.2").get("layers"), "the restart")
    assert [switch["database"] for switch in controller.status()["switches"]] == [False]
    assert exchanged(testbed, hosts) == plain
    assert arrives_whole(counted(testbed, ["viewer"], GROUP, seconds=1))

    box.shell(f"{ATTACH} --bfd eth1", "layercast detach br0")
    assert settings_of(box) == before and exchanged(testbed, hosts) == plain


def copies_of_the_controllers_arp(testbed, bridge, hosts):
    """Count the copies that each host gets of one request, which the hidden entries flood."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw, ExitStack() as stack:
        raw.bind((bridge, 0))
        request = packets.arp_frame(raw.getsockname()[4].hex(":"), CONTROLLER, "10.0.0.99")
        heard = [stack.enter_context(sniffing(testbed, host)) for host in hosts]
        raw.send(request)
        assert all(answers_ping(testbed, host, CONTROLLER) for host in hosts * 3)
    return [frames.count(request) for frames in heard]


@in_lab
def test_machines_in_a_triangle_reach_the_controller_through_their_bridges_without_a_storm():
    testbed = lan_of("studio", "h2", "h3", "m1", "m2", "m3")
    m1, m2, m3 = machines = [SwitchMachine(testbed, name) for name in ("m1", "m2", "m3")]
    for machine, host, device in zip(
        machines, ("studio", "h2", "h3"), ("br0", "br0", "admin"), strict=True
    ):
        machine.plug("eth1", host)
        machine.move_address_to(device, keeps_cable=machine is m1)
    m1.link("to2", m2, "to1")
    m1.link("to3", m3, "to1")
    controller = remote_controller(*policy_flag())
    for machine in machines:
        assert machine.shell(ATTACH).endswith(", in-band\n")
    m2.link("to3", m3, "to2")

    def is_whole():
        status = controller.status()
        names = {switch["name"] for switch in status["switches"] if switch["connected"]}
        links = [k for k in status["links"] if k["up"] and {k["from"], k["to"]} <= names]
        return len(links) == 6 and status["settled"] and not warned(controller, "database")

    wait_for(is_whole, "the triangle")
    probe(testbed, "studio", "send", GROUP, 3e5, 120)
    assert copies_of_the_controllers_arp(testbed, "lan", ["h2", "h3"]) == [1, 1]
    assert arrives_whole(counted(testbed, ["h2", "h3"], GROUP))
    for machine in (m2, m3):
        machine.restart_switch()
        reaches(testbed, "studio", machine.host)
        wait_for(is_whole, "the restarted switch", 40)
        assert copies_of_the_controllers_arp(testbed, "lan", ["h2", "h3"]) == [1, 1]
    assert arrives_whole(counted(testbed, ["h2", "h3"], GROUP))

    assert sum("4095" in settings_of(machine) for machine in machines) == 1  # a spare link's end
    m2.shell("ip link set to3 down")
    for machine in (m3, m2):
        assert "4095" not in machine.shell("layercast detach br0") + settings_of(machine)
        reaches(testbed, "studio", machine.host)


@in_lab
def test_bridges_that_are_in_band_by_default_make_no_storm():
    """They are handed over without `attach`, and one of them has the controller's address."""
    testbed = Testbed(
        scenario(topology_of("h1 h2 h3", "h1-s1 h2-s2 h3-s3 s1-s2 s1-s3 s2-s3")).topology
    )
    controller = remote_controller(bridge="s1")
    for bridge in ("s1", "s2", "s3"):
        run("ovs-vsctl", "remove", "bridge", bridge, "other_config", "disable-in-band")
        run("ovs-vsctl", "set-controller", bridge, f"tcp:{CONTROLLER}:6653")
    wait_for(lambda: link(controller, "s2", "s3") and link(controller, "s1", "s3"), "the links")
    wait_for(lambda: link(controller, "s1", "s2") and controller.status()["settled"], "the tree")
    assert copies_of_the_controllers_arp(testbed, "s1", ["h1", "h2", "h3"]) == [1, 1, 1]


def commands_under(heading):
    """The commands of the first block under a heading of the manual, each on one line."""
    page = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    block = re.search(rf"# {heading}\n.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    return block.replace("\\\n", "").splitlines()


@in_lab
def test_the_manuals_commands_hand_a_bridge_over():
    testbed = lan_of("studio", "viewer", "first", "second", "box")
    first, second = (Machine(testbed, name) for name in ("first", "second"))
    box = SwitchMachine(testbed, "box")
    box.plug("eth1", "studio")
    box.plug("eth2", "viewer")
    (SCRATCH / "policy.yaml").write_text(json.dumps({"sessions": [TV]}))
    authority = Authority(SCRATCH)
    authority.sign("controller")
    authority.sign("switch")
    ip(f"address add {CONTROLLER}/8 dev lan", "link set lan up")
    start_etcd(CONTROLLER)
    names = dict.fromkeys(("ONE", "TWO", "THREE"), CONTROLLER)
    names |= {"CONTROLLER": first.address, "FIRST": first.address, "SECOND": second.address}
    before = settings_of(box)
    probe(testbed, "studio", "send", GROUP, 3e5, 200)

    def under(heading):
        return [
            re.sub("|".join(names), lambda name: names[name[0]], c) for c in commands_under(heading)
        ]

    def status_at(machine):
        failed, printed = machine.attempt("layercast status --json")
        return {} if failed else json.loads(printed)

    for heading, machines in (
        ("TLS", [first]),
        ("Several controllers", [first, second]),
        ("Running the controller", [first]),
    ):
        running, attaching = under(heading)
        processes = [machine.start(f"exec {running} 2> {machine.host}.log") for machine in machines]
        wait_for(lambda: all(map(status_at, machines)), "the controllers", 60)
        box.shell(attaching)
        reaches(testbed, "viewer", "studio")
        assert arrives_whole(counted(testbed, ["viewer"], GROUP, seconds=1))
        switches = [switch for machine in machines for switch in status_at(machine)["switches"]]
        assert [switch["database"] for switch in switches] == [True]
        if heading == "Running the controller":
            box.shell(*under("Fast detection with BFD"))
            assert box.shell("ovs-appctl bfd/show").count("Local Minimum TX Interval") == 2
        box.shell("layercast detach br0")
        assert settings_of(box) == before
        for process in processes:
            process.terminate()
            assert process.wait() == 0
