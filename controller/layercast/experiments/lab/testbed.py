"""Real switches, hosts and shaped links, for use inside `run_in_namespaces`."""

import os
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, TypeVar

from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch

from layercast.experiments.lab import shaping
from layercast.experiments.lab.namespaces import SCRATCH, has_netem, is_real_root, run
from layercast.experiments.lab.priorities import SWITCH_NICENESS, favour
from layercast.experiments.lab.wiring import Wiring, node_names
from layercast.experiments.playback.network import datapath_ids
from layercast.model.errors import LayercastError
from layercast.model.network import Arc, Topology

T = TypeVar("T")

_RECEIVED_BYTES, _SENT_BYTES = 0, 8  # columns of /proc/net/dev
_INERT_FRAME = "0180c200000f" + "020000000000" + "88b6" + "00" * 46


def wait_for(
    condition: Callable[[], T], what: str, timeout_s: float = 20, poll_s: float = 0.05
) -> T:
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LayercastError(f"gave up waiting for {what} after {timeout_s:g} s")
        time.sleep(poll_s)
    return result


def start_open_vswitch() -> str:
    """Start a private Open vSwitch. Return the datapath to use: the kernel's, if there is one.

    Only root may use that, or make the userspace datapath's tap devices. Others get the "dummy"
    datapath, which is the userspace one without those.
    """
    for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"):
        os.environ[variable] = str(SCRATCH)
    run("ovsdb-tool", "create", SCRATCH / "conf.db")
    daemon = "--detach", "--pidfile", "--log-file", "-vconsole:off", "-vsyslog:off"
    run("ovsdb-server", SCRATCH / "conf.db", f"--remote=punix:{SCRATCH}/db.sock", *daemon)
    run("ovs-vsctl", "--no-wait", "init")
    run("ovs-vswitchd", *daemon, *([] if is_real_root() else ["--enable-dummy"]))
    Mininet.inited = True  # or it would change system-wide limits, which outlive the lab
    setLogLevel("critical")
    if not is_real_root():
        return "dummy"
    return "kernel" if os.path.exists("/sys/module/openvswitch") else "user"


def prepare_host(host: Any) -> None:
    interface = host.defaultIntf().name
    # The userspace datapath does not finish offloaded checksums.
    host.cmd("ethtool", "-K", interface, "tx", "off")
    host.cmd("ip", "route", "add", "224.0.0.0/4", "dev", interface)


class _Switch(OVSSwitch):
    """Mininet's switch, which may also have the dummy datapath."""

    def bridgeOpts(self) -> str:
        return super().bridgeOpts() + " datapath_type=dummy" * (self.datapath == "dummy")


class Testbed:
    """A topology built in Mininet, whose links can be shaped and failed while it runs."""

    __test__ = False

    def __init__(self, topology: Topology, base_groups: Sequence[str] = ()) -> None:
        """Build the network, whose links serve `base_groups` first. Every host needs an address."""
        self._base_groups = base_groups
        self.topology = replace(topology, dpids=datapath_ids(topology))
        self.names = node_names(topology)
        self.emulates_delay = has_netem()
        self.capacities_bps: dict[Arc, float] = {}  # as they are now
        self._shaped: set[Arc] = set()
        self._losses: dict[Arc, float] = {}
        self.datapath = start_open_vswitch()
        switch = partial(
            _Switch,
            datapath=self.datapath,
            protocols="OpenFlow13",
            failMode="secure",
            batch=True,
        )
        self.net = Mininet(Wiring(topology, shaped=False), switch=switch, controller=None)
        self.net.start()
        for host in self.net.hosts:
            prepare_host(host)
        for first in self.net.switches[:1]:  # the socket is opened for the first frame that is sent
            frame = f"in_port=controller packet={_INERT_FRAME} actions=all"
            run("ovs-ofctl", "-O", "OpenFlow13", "packet-out", first.name, frame)
        self.switch_pid = int((SCRATCH / "ovs-vswitchd.pid").read_text())
        shaping.enlarge_send_buffers(self.switch_pid)
        favour(self.switch_pid, SWITCH_NICENESS)
        self.shape({arc: link.capacity_bps for arc, link in topology.network.links.items()})

    def connect(self, *targets: str) -> None:
        """Point every switch at these controllers, such as "tcp:127.0.0.1:6653"."""
        command: list[str] = []
        for number, switch in enumerate(self.net.switches):
            ids = [f"@c{number}x{index}" for index in range(len(targets))]
            for row, target in zip(ids, targets, strict=True):
                command += ["--", f"--id={row}", "create", "controller", f'target="{target}"']
                command += ["max_backoff=1000", "connection_mode=out-of-band"]
            command += ["--", "set", "bridge", switch.name, f"controller=[{','.join(ids)}]"]
        run("ovs-vsctl", *command)

    def interface(self, arc: Arc) -> str:
        """Return the name of the interface that the arc leaves by."""
        port = 0 if arc.tail in self.topology.network.host_set else self.topology.ports[arc]
        return f"{self.names[arc.tail]}-eth{port}"

    def shape(self, capacities_bps: Mapping[Arc, float]) -> None:
        """Give the arcs these capacities, and their delays if the kernel can emulate them."""
        scripts: dict[str | None, list[str]] = {}
        network = self.topology.network
        for arc, capacity_bps in capacities_bps.items():
            shaping.check_capacity(arc.id, capacity_bps)
        for arc, capacity_bps in capacities_bps.items():
            device = self.interface(arc)
            delay_s = network.links[arc].delay_s if self.emulates_delay else 0.0
            loss, self.capacities_bps[arc] = self._losses.get(arc, 0.0), capacity_bps
            lines = scripts.setdefault(arc.tail if arc.tail in network.host_set else None, [])
            if 0 < capacity_bps < inf:
                if arc not in self._shaped:
                    lines += shaping.shaper(device, self._base_groups)
                lines += shaping.capacity(device, capacity_bps, delay_s, loss)
                self._shaped.add(arc)
            elif delay_s or arc in self._shaped or arc in self._losses:
                root = shaping.netem(delay_s, loss) if delay_s or loss else "pfifo"
                lines.append(f"qdisc replace dev {device} root {root}")
                self._shaped.discard(arc)
        for host, lines in scripts.items():
            if lines:
                run(*self._inside(host), "tc", "-batch", "-", script="\n".join(lines) + "\n")

    def set_losses(self, shares: Mapping[Arc, float], run_length: int = 1) -> None:
        """Have the arcs drop these shares of their packets, at random or in runs of this length."""
        if self.emulates_delay and run_length == 1:
            self._losses |= shares
            self.shape({arc: self.capacities_bps[arc] for arc in shares})
            return
        hosts = self.topology.network.host_set
        for arc, share in shares.items():
            # A switch's userspace datapath reads a frame before nftables could drop it on arrival.
            end = arc.reverse if arc.head in hosts else arc
            script = shaping.nftables_loss(self.interface(end), end != arc, share, run_length)
            run(
                *self._inside(end.tail if end.tail in hosts else None),
                "nft",
                "-f",
                "-",
                script=script,
            )

    def carried_bytes(self) -> dict[Arc, int]:
        """Return what each arc has carried so far, by the counters of the switches' interfaces."""
        lines = Path("/proc/net/dev").read_text().splitlines()[2:]
        counters = {name.strip(): rest.split() for name, rest in (x.split(":") for x in lines)}
        hosts = self.topology.network.host_set
        return {
            arc: int(counters[self.interface(arc.reverse)][_RECEIVED_BYTES])
            if arc.tail in hosts
            else int(counters[self.interface(arc)][_SENT_BYTES])
            for arc in self.topology.network.links
        }

    def set_link(self, arc: Arc, up: bool) -> None:
        at_switch = arc.reverse if arc.tail in self.topology.network.host_set else arc
        run("ip", "link", "set", self.interface(at_switch), "up" if up else "down")

    def start(self, host: str | None, *command: object, **options: Any) -> subprocess.Popen:
        """Start a program on a host, or beside the switches."""
        options.setdefault("stdin", subprocess.DEVNULL)
        return subprocess.Popen(
            [*self._inside(host), *map(str, command)], start_new_session=True, **options
        )

    def _inside(self, host: str | None) -> list[str]:
        return (
            []
            if host is None
            else ["nsenter", f"--net=/proc/{self.net[self.names[host]].pid}/ns/net"]
        )
