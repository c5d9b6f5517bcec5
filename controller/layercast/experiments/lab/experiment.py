"""Playing a scenario on a testbed, with the controller and the host agents as real processes."""

import platform
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from layercast.experiments.lab.namespaces import is_real_root, run
from layercast.experiments.lab.priorities import ENCODER_NICENESS, favour
from layercast.experiments.lab.processes import (
    LAYERCAST,
    ControllerProcess,
    ReceiverProcess,
    scratch_file,
)
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.experiments.lab.viewers import Viewers
from layercast.experiments.playback.audience import Key
from layercast.experiments.playback.network import what_the_controller_is_told
from layercast.experiments.playback.player import Player
from layercast.experiments.playback.recorder import Recorder
from layercast.experiments.scenario import Scenario
from layercast.formats.topology.native import native_document
from layercast.model.errors import InputError, LayercastError
from layercast.model.network import Arc
from layercast.model.script import (
    FASTEST_TRAFFIC_BPS,
    CapacityChange,
    Join,
    LinkState,
    LossChange,
    NetworkEvent,
    Traffic,
    seed_of,
)
from layercast.model.settings import MAX_LAYERS
from layercast.model.units import format_rate
from layercast.wire import video as video_format

_IPERF_PAYLOAD_SHARE = 1470 / 1512


@dataclass(frozen=True)
class Options:
    """How an experiment is run, beyond what its scenario says."""

    relays: Sequence[str] = ()
    video: str | None = None
    previews: bool = False
    outside: socket.socket | None = None  # where the dashboard listens
    controller_arguments: Sequence[str] = ()
    quality: bool = False  # record each receiver's video, and score it at the end
    recorder: Recorder | None = None
    measures: bool = True  # the receivers look for bottlenecks themselves
    plugins: Sequence[str] = ()


class Experiment(Player[ReceiverProcess]):
    """Starts the controller and the agents on a testbed, and carries out the events there."""

    look_period_s = 0.25

    def __init__(self, scenario: Scenario, options: Options, tell: Callable[[str], object]) -> None:
        super().__init__(scenario, options.recorder, tell)
        self._options, self._plugin_flags = options, [f"--plugin={p}" for p in options.plugins]
        self.viewers = Viewers(options.video or "generated", options.previews, options.quality)
        self._traffic: dict[tuple[str, str], subprocess.Popen] = {}
        self._traffic_sinks: set[str] = set()
        self._latest_status: dict[str, Any] = {}  # as of the last look
        self._told_rates: dict[str, list[float]] = {}
        self._with_video: set[str] = set()
        network = scenario.topology.network
        has_traffic = any(isinstance(event, Traffic) for event in scenario.events)
        if has_traffic and not shutil.which("iperf"):
            raise LayercastError("traffic events need iperf: apt install iperf")
        sessions = {s.name: s for s in scenario.sessions_in_use(scenario.events)}
        if tagged := next((s for s in scenario.policy.sessions if s.addressing.vlan), None):
            raise InputError(f"'{tagged.name}' has a `vlan`, but the lab's hosts are in none")
        tell(f"starting {len(network.switches)} switches and {len(network.hosts)} hosts")
        self.testbed = Testbed(scenario.topology, [s.addressing.group for s in sessions.values()])
        if not self.testbed.emulates_delay and any(link.delay_s for link in network.links.values()):
            self.notes.append(
                "this kernel has no netem, so delays are planned for but not emulated"
            )
            tell(self.notes[-1])
        if not is_real_root():
            self.notes.append(
                "without root, the switches have no priority and a smaller send buffer, so a busy "
                "machine or an overloaded link may cause loss on other links"
            )
            tell(self.notes[-1])
        has_loss = any(isinstance(event, LossChange) for event in scenario.events)
        if has_loss and not (self.testbed.emulates_delay or shutil.which("nft")):
            raise LayercastError("without netem, loss events need nftables: apt install nftables")
        told = native_document(
            what_the_controller_is_told(scenario.topology, self.testbed.emulates_delay)
        )
        files = (
            "--topo",
            scratch_file(".json", told),
            "--policy",
            scratch_file(".json", self._policy_document()),
        )
        self.controller = ControllerProcess(
            [*files, *self._plugin_flags, *options.controller_arguments], outside=options.outside
        )
        self.controller.wait_until_up()
        self.testbed.connect(self.controller.target)
        wait_for(
            self._discovered,
            "the controller to discover every link",
            30 + len(network.switches),
            0.1,
        )
        tell(f"the controller has discovered {len(network.links) // 2} links and their capacities")
        self.relays = {host: self._agent(host, "relay") for host in options.relays}
        self.senders: dict[str, subprocess.Popen] = {}
        for name in sessions:
            self._start_sender(name)

    @property
    def now(self) -> float:
        return time.monotonic()

    def status(self) -> dict[str, Any]:
        return self.controller.status()

    def result(self) -> dict[str, Any]:
        status = super().result()
        if self._options.quality:
            self._add_quality(status)
        return status

    def _wait(self, until: float) -> None:
        time.sleep(max(0.0, until - self.now))

    def _is_settled(self) -> bool:
        return self._latest_status["settled"]

    def _carried_bytes(self) -> Mapping[Arc, float]:
        return self.testbed.carried_bytes()

    def _machine(self) -> dict[str, Any]:
        open_vswitch = run("ovs-vswitchd", "--version").splitlines()[0].split()[-1]
        versions = {"linux": platform.release(), "openvswitch": open_vswitch}
        testbed = self.testbed
        return {"datapath": testbed.datapath, "netem": testbed.emulates_delay, "versions": versions}

    def _policy_document(self) -> dict[str, Any]:
        """Return the policy, whose plan a picture that is only there for show must not change."""
        document = self.scenario.policy_document
        if self._options.video or not self._options.previews:
            return document
        pairs = zip(document["sessions"], self.scenario.policy.sessions, strict=True)
        return document | {"sessions": [keys | {"utility": s.rates.utility} for keys, s in pairs]}

    def _change_network(self, event: NetworkEvent) -> None:
        match event:
            case LinkState(_, arc, up):
                self.testbed.set_link(arc, up)
            case CapacityChange(_, capacities_bps):
                self.testbed.shape(capacities_bps)
            case LossChange(_, shares):
                self.testbed.set_losses(shares)
            case Traffic():
                self._set_traffic(event)

    def _add_quality(self, status: dict[str, Any]) -> None:
        """End the streams, so that scoring disturbs none, and add each receiver's scores."""
        for process in (*(r.process for r in self.receivers.values()), *self.senders.values()):
            process.terminate()
        self._tell("scoring what each receiver has recorded")
        for session in status["sessions"]:
            for receiver in session["receivers"]:
                key, totals = (session["name"], receiver["host"]), {}
                if key in self.receivers:
                    self.receivers[key].process.wait()
                    totals = self.receivers[key].counted()
                receiver |= self.viewers.quality(key, totals)

    def _look(self) -> None:
        status = self._latest_status = self.status()
        super()._look()
        for name, sender in self.senders.items():
            if sender.poll() is not None:
                raise LayercastError(
                    f"the sender of {name} ended: {sender.communicate()[1].strip()[-500:]}"
                )
        for (_, host), receiver in list(self.receivers.items()):
            if complaint := receiver.complaint():
                raise InputError(f"the receiver on {host} ended: {complaint}")
        rates = {
            s["name"]: [layer["rate_bps"] for layer in s["layers"]] for s in status["sessions"]
        }
        if status["settled"] and rates != self._told_rates:
            for name, listed in rates.items():
                if listed and listed != self._told_rates.get(name):
                    self._tell(
                        f"         {name} has layers of {' + '.join(map(format_rate, listed))}"
                    )
            self._told_rates = rates

    def _discovered(self) -> bool:
        found = {(link["id"], link["from"]): link for link in self.controller.status()["links"]}
        return all(
            (link := found.get((arc.id, arc.tail)))
            and link["up"]
            and link["capacity_source"] != "port"
            for arc in self.scenario.topology.network.links
        )

    def _agent(self, host: str, *arguments: object) -> subprocess.Popen:
        return self.testbed.start(
            host,
            *LAYERCAST,
            *arguments,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )

    def _start_sender(self, name: str) -> None:
        if name in self.senders or not (hosts := self.scenario.sources().get(name)):
            return
        session = next(
            c for s in self.scenario.policy.sessions for c in s.expanded() if c.name == name
        )
        video = self._options.video
        if self._options.previews and not video and session.layer_count <= video_format.MAX_LAYERS:
            video = "generated"
        if video:
            self._with_video.add(name)
        options = [f"--video={video}", "--pad"] if video else []
        for label, host in zip([name, *(f"{name} on {h}" for h in hosts[1:])], hosts, strict=True):
            self.senders = self.senders | {label: self._agent(host, "send", *options, "--", name)}
            if video:
                favour(self.senders[label].pid, ENCODER_NICENESS)

    def _start_receiver(self, join: Join) -> ReceiverProcess:
        self._start_sender(join.session)  # a line-up's channel has none until it is joined
        arguments = [f"--seed={seed_of(join, self.scenario.seed)}", *self._plugin_flags]
        arguments += [f"--max-rate={join.max_rate_bps}bps"] if join.max_rate_bps < inf else []
        arguments += [f"--max-layers={join.max_layers}"] if join.max_layers < MAX_LAYERS else []
        arguments += [] if self._options.measures else ["--no-measure"]
        if join.session in self._with_video:
            arguments += self.viewers.add((join.session, join.host))
        return ReceiverProcess(self.testbed, join.host, join.session, arguments)

    def _leave(self, key: Key) -> None:
        self.viewers.remove(key)
        super()._leave(key)

    def _set_traffic(self, event: Traffic) -> None:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if running := self._traffic.pop((event.sender, event.receiver), None):
            running.kill()
            running.wait()
        if event.receiver not in self._traffic_sinks:
            self._traffic_sinks.add(event.receiver)
            self.testbed.start(event.receiver, "iperf", "--server", "--udp", **quiet)
        if event.rate_bps:
            target = self.scenario.topology.addresses[event.receiver]
            rate = f"{min(event.rate_bps, FASTEST_TRAFFIC_BPS) * _IPERF_PAYLOAD_SHARE:.0f}"
            command = "iperf", "--client", target, "--udp", "--bandwidth", rate, "--time", 3600
            self._traffic[event.sender, event.receiver] = self.testbed.start(
                event.sender, *command, **quiet
            )
