"""Bridges that start as plain switches, on the lab's machine or on another."""

import os
from pathlib import Path

from harness.lab import scenario
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.processes import LAYERCAST
from layercast.experiments.lab.testbed import Testbed, wait_for


def plain_testbed(topology):
    """A testbed whose switches are plain Open vSwitch."""
    testbed = Testbed(scenario(topology).topology)
    for switch in testbed.net.switches:
        run("ovs-vsctl", "del-fail-mode", switch.name)
    return testbed


def port_of(testbed, switch, neighbour):
    return [testbed.interface(arc) for arc in testbed.topology.arcs_by_ends[switch, neighbour]]


def hand_over(controller, *bridges):
    """Attach the lab's own bridges, and wait until they flood."""
    controller.wait_until_up()
    for bridge in bridges:
        run(*LAYERCAST, "attach", bridge, "--controller", controller.target.removeprefix("tcp:"))
    wait_for(lambda: controller.status()["settled"], "the ports to flood")


class Machine:
    """A host of the lab with an Open vSwitch of its own, which is started as `ovs-ctl` does it."""

    def __init__(self, testbed, host):
        self._testbed, self.host, self._folder = testbed, host, SCRATCH / host
        self._folder.mkdir()
        folders = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(self._folder))
        programs = f"{Path(LAYERCAST[0]).parent}:{os.environ['PATH']}"
        self._environment = os.environ | folders | {"PATH": programs}
        files = "private_key", "certificate", "ca_cert"
        tls = " ".join(f"--{c.replace('_', '-')}=db:Open_vSwitch,SSL,{c}" for c in files)
        remotes = "--remote=punix:db.sock --remote=db:Open_vSwitch,Open_vSwitch,manager_options"
        self.shell(
            "ovsdb-tool create",
            f"ovsdb-server {remotes} {tls} --detach --pidfile --log-file",
            "ovs-vsctl --no-wait init",
        )
        self.start_switch()

    def start_switch(self):
        self.shell("ovs-vswitchd --detach --pidfile --log-file")

    def restart_switch(self):
        """Its flow tables are empty afterwards, as after a reboot."""
        self.shell("ovs-appctl exit")
        wait_for(lambda: not (self._folder / "ovs-vswitchd.pid").exists(), "the switch to end")
        self.start_switch()

    def add_bridge(self, address, *ports, name="br0"):
        """Move the machine's address to a new bridge, which gets these ports."""
        self.shell(
            f"ovs-vsctl add-br {name} -- set bridge {name} datapath_type=netdev",
            *(f"ip address flush dev {port} && ovs-vsctl add-port {name} {port}" for port in ports),
            # On the userspace datapath, the kernel under a port would answer for the bridge too.
            *(f"ip link set {port} up arp off" for port in ports),
            *(f"sysctl -qw net.ipv4.conf.{port}.rp_filter=1" for port in ports),
            f"ip address add {address}/8 dev {name} && ip link set {name} up" if address else "",
        )

    def attempt(self, *lines, cwd=SCRATCH):
        """Return the exit status of a script, and all that it prints."""
        with open(self._folder / "output", "w+") as output:
            options = {"env": self._environment, "cwd": cwd, "stdout": output, "stderr": output}
            status = self._testbed.start(self.host, "sh", "-ec", "\n".join(lines), **options).wait()
            output.seek(0)
            return status, output.read()

    def shell(self, *lines, **options):
        status, printed = self.attempt(*lines, **options)
        assert status == 0, printed
        return printed
