"""Equipment that is not ours, to put between the lab's switches and hosts."""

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
