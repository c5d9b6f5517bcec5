"""Equipment that is not ours, to put between the lab's switches and hosts."""

import re
from subprocess import PIPE

from layercast.experiments.lab.namespaces import run


def ip(*lines):
    run("ip", "-batch", "-", script="\n".join(lines) + "\n")


def linux_bridge(options="", address=None):
    """A learning and snooping switch. `options` are those of `ip link add ... type bridge`."""

    def convert(name):
        ports = run("ovs-vsctl", "list-ports", name).split()
        run("ovs-vsctl", "del-br", name)
        ip(
            f"link add {name} type bridge {options}",
            *(f"link set {port} master {name}" for port in ports),
            *([f"address add {address} dev {name}"] if address else []),
            f"link set {name} up",
        )

    return convert


def access_switch(*vlans):
    """A snooping Open vSwitch whose first port is a trunk, and whose others are in these VLANs."""

    def convert(name):
        command = ["set", "bridge", name, "fail_mode=standalone", "mcast_snooping_enable=true"]
        command.append("other_config:mcast-snooping-disable-flood-unregistered=true")
        for number, vlan in enumerate(vlans, 2):
            command += ["--", "set", "port", f"{name}-eth{number}", f"tag={vlan}"]
        run("ovs-vsctl", *command)

    return convert


class HiddenShaper:
    """A Linux bridge with TBF, in the namespace of a host that does nothing else.

    It is put into the link between two switches, and passes LLDP unless it is told not to.
    """

    def __init__(self, testbed, host, tail, head, rate_bps, passes_lldp=True):
        self._testbed, self._host = testbed, host
        (arc,) = testbed.topology.arcs_by_ends[tail, head]
        self.ports = [testbed.interface(direction) for direction in (arc, arc.reverse)]
        passed_groups = 0x4000 * passes_lldp
        pid = testbed.net[testbed.names[host]].pid
        ip(
            f"link del {self.ports[0]}",
            *(
                f"link add {port} type veth peer name in{n} netns {pid}"
                for n, port in enumerate(self.ports)
            ),
        )
        self._inside(
            "sysctl -qw net.ipv6.conf.all.disable_ipv6=1 || true",
            f"ip link add hidden type bridge mcast_snooping 0 group_fwd_mask {passed_groups}",
            *(f"ip link set in{n} master hidden up" for n in (0, 1)),
            "ip link set hidden up",
        )
        self.set_rate(rate_bps)
        for switch, port, direction in zip(
            (tail, head), self.ports, (arc, arc.reverse), strict=True
        ):
            ip(f"link set {port} up")
            number = f"ofport_request={testbed.topology.ports[direction]}"
            run("ovs-vsctl", "del-port", port)
            run("ovs-vsctl", "add-port", switch, port, "--", "set", "interface", port, number)

    def set_rate(self, rate_bps):
        self._inside(
            f"tc qdisc replace dev in1 root tbf rate {rate_bps:.0f}bit burst 15k latency 50ms"
        )

    def drops(self):
        return int(re.search(r"dropped (\d+)", self._inside("tc -s qdisc show dev in1"))[1])

    def lose_at_random(self, percent):
        self._inside(
            "nft add table netdev lossy",
            "nft add chain netdev lossy way '{ type filter hook ingress device in0 priority 0; }'",
            f"nft add rule netdev lossy way numgen random mod 100 '<' {percent} drop",
        )

    def replug(self):
        for state in ("down", "up"):
            ip(f"link set {self.ports[0]} {state}")
            run(
                "ovs-vsctl",
                "--timeout=9",
                "wait-until",
                "interface",
                self.ports[0],
                f"link_state={state}",
            )

    def _inside(self, *lines):
        process = self._testbed.start(
            self._host, "sh", "-ec", "\n".join(lines), stdout=PIPE, text=True
        )
        output = process.communicate()[0]
        assert process.returncode == 0
        return output
