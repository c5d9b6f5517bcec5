"""Bridges that start as plain switches, on the lab's machine or on another."""

import os
from pathlib import Path

from harness.foreign import ip
from harness.lab import scenario
from harness.networks import topology_of
from layercast.app.attachment.bridge import attach
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.processes import LAYERCAST, ControllerProcess
from layercast.experiments.lab.testbed import Testbed, wait_for

CONTROLLER = "10.0.0.100"
_DAEMON = "--detach --pidfile --log-file -vsyslog:off"
# On the userspace datapath, the kernel under a port would answer for the bridge too.
_ONLY_THE_BRIDGE_ANSWERS = (
    "sysctl",
    "-qw",
    "net.ipv4.conf.all.arp_ignore=1",
    "net.ipv4.conf.all.rp_filter=1",
)


def plain_testbed(topology):
    """A testbed whose switches are plain Open vSwitch."""
    testbed = Testbed(scenario(topology).topology)
    for switch in testbed.net.switches:
        run("ovs-vsctl", "del-fail-mode", switch.name)
    return testbed


def lan_of(*hosts):
    """A testbed with these hosts on one plain switch, whose cables can then be moved elsewhere."""
    return plain_testbed(topology_of(" ".join(hosts), " ".join(f"{host}-lan" for host in hosts)))


def port_of(testbed, switch, neighbour):
    return [testbed.interface(arc) for arc in testbed.topology.arcs_by_ends[switch, neighbour]]


def hand_over(controller, *bridges):
    """Attach the lab's own bridges, and wait until they flood."""
    controller.wait_until_up()
    for bridge in bridges:
        attach(bridge, [("127.0.0.1", 6653)], None, ())
    wait_for(lambda: controller.status()["settled"], "the ports to flood")


class Machine:
    """A host of the lab, with a shell on which `layercast` is installed."""

    def __init__(self, testbed, host):
        self.host, self.address = host, testbed.net[host].IP()
        self._testbed, self._folder = testbed, SCRATCH / host
        self._folder.mkdir()
        folders = "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "STATE_DIRECTORY"
        self._environment = os.environ | dict.fromkeys(folders, str(self._folder))
        self._environment["PATH"] = f"{Path(LAYERCAST[0]).parent}:{os.environ['PATH']}"

    def start(self, *lines):
        """Start a script in the folder of the lab's files."""
        with open(self._folder / "output", "w") as output:
            options = {"env": self._environment, "cwd": SCRATCH, "stdout": output, "stderr": output}
            return self._testbed.start(self.host, "sh", "-ec", "\n".join(lines), **options)

    def attempt(self, *lines):
        """Return the exit status of a script, and all that it prints."""
        return self.start(*lines).wait(), (self._folder / "output").read_text()

    def shell(self, *lines):
        status, printed = self.attempt(*lines)
        assert status == 0, printed
        return printed


class SwitchMachine(Machine):
    """A machine with an Open vSwitch of its own, started as `ovs-ctl` does, and a bridge `br0`."""

    def __init__(self, testbed, host):
        super().__init__(testbed, host)
        self._pid = testbed.net[host].pid
        files = "private_key", "certificate", "ca_cert"
        tls = " ".join(f"--{c.replace('_', '-')}=db:Open_vSwitch,SSL,{c}" for c in files)
        remotes = "--remote=punix:db.sock --remote=db:Open_vSwitch,Open_vSwitch,manager_options"
        datapath = "system" if testbed.datapath == "kernel" else "netdev"
        self.shell(
            "sysctl -qw net.ipv6.conf.default.disable_ipv6=1 || true",
            " ".join(_ONLY_THE_BRIDGE_ANSWERS),
            "ovsdb-tool create",
            f"ovsdb-server {remotes} {tls} {_DAEMON}",
            "ovs-vsctl --no-wait init",
            f"ovs-vswitchd {_DAEMON}",
            f"ovs-vsctl add-br br0 -- set bridge br0 datapath_type={datapath}",
        )

    def restart_switch(self):
        """Its flow tables are empty afterwards, as after a reboot."""
        self.shell("ovs-appctl exit")
        wait_for(lambda: not (self._folder / "ovs-vswitchd.pid").exists(), "the switch to end")
        self.shell(f"ovs-vswitchd {_DAEMON}")

    def plug(self, port, host, *settings):
        """Move a host's cable from the lab's switch to a new port of the bridge."""
        (arc,) = (arc for arc in self._testbed.topology.network.links if arc.head == host)
        run("ovs-vsctl", "del-port", end := self._testbed.interface(arc))
        ip(f"link set {end} down", f"link set {end} name {port} netns {self._pid}")
        self._add_port(port, *settings)

    def link(self, port, far, far_port):
        ip(f"link add {port} netns {self._pid} type veth peer name {far_port} netns {far._pid}")
        self._add_port(port)
        far._add_port(far_port)

    def move_address_to(self, device, keeps_cable):
        """Put the address on the bridge or an internal port. The card becomes a port, or goes."""
        card = f"{self.host}-eth0"
        if device != "br0":
            self.shell(f"ovs-vsctl add-port br0 {device} -- set interface {device} type=internal")
        self.shell(
            f"ip address flush dev {card}" if keeps_cable else f"ip link del {card}",
            f"ip address add {self.address}/8 dev {device}",
            f"ip link set {device} up",
        )
        if keeps_cable:
            self._add_port(card)

    def _add_port(self, port, *settings):
        self.shell(
            f"ip link set {port} up",
            f"ovs-vsctl add-port br0 {port} {' '.join(settings)}",
        )


def remote_controller(*arguments, bridge="lan"):
    """Start a controller that the hosts of a plain bridge reach at CONTROLLER."""
    run(*_ONLY_THE_BRIDGE_ANSWERS)
    ip(f"address replace {CONTROLLER}/8 dev {bridge}", f"link set {bridge} up")
    controller = ControllerProcess([*arguments, "--listen", f"{CONTROLLER}:6653"])
    controller.wait_until_up()
    return controller
