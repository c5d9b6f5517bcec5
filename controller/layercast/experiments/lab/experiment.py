"""Playing a scenario on a testbed, with the controller and the host agents as real processes."""

import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from layercast.experiments.lab.priorities import ENCODER_NICENESS, favour
from layercast.experiments.lab.processes import (
    LAYERCAST,
    ControllerProcess,
    ReceiverProcess,
    scratch_file,
)
from layercast.experiments.lab.recorder import Recorder
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.experiments.lab.viewers import Viewers
from layercast.experiments.scenario import Scenario
from layercast.formats.topology.native import native_document
from layercast.model.errors import InputError, LayercastError
from layercast.model.script import (
    CapacityChange,
    Join,
    Leave,
    LinkState,
    LossChange,
    ScriptEvent,
    Traffic,
)
from layercast.model.settings import MAX_LAYERS
from layercast.model.units import format_rate
from layercast.wire import video as video_format

MEASURE_S = 4.0
SETTLE_S = 0.6  # after the last change of plan, for queues to drain
_NOTICED_WITHIN_S = {CapacityChange: 2.0, Traffic: 4.0, LinkState: 1.0}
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


class Experiment:
    """Starts the controller and the agents, plays the events, and collects what was measured."""

    def __init__(self, scenario: Scenario, options: Options, tell: Callable[[str], object]) -> None:
        self.scenario, self._options, self._tell = scenario, options, tell
        self.receivers: dict[tuple[str, str], ReceiverProcess] = {}  # by session and host
        self.viewers = Viewers(options.video or "generated", options.previews, options.quality)
        self.notes: list[str] = []
        self._traffic: dict[tuple[str, str], subprocess.Popen] = {}
        self._traffic_sinks: set[str] = set()
        self._lock = threading.Lock()
        self._quiet_from = self._steady_since = 0.0
        self._last_plan: object = None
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
        has_loss = any(isinstance(event, LossChange) for event in scenario.events)
        if has_loss and not (self.testbed.emulates_delay or shutil.which("nft")):
            raise LayercastError("without netem, loss events need nftables: apt install nftables")
        told = native_document(self.testbed.what_the_controller_is_told())
        files = (
            "--topo",
            scratch_file(".json", told),
            "--policy",
            scratch_file(".json", self._policy_document()),
        )
        self.controller = ControllerProcess(
            [*files, *options.controller_arguments], outside=options.outside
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

    def apply(self, event: ScriptEvent) -> str:
        """Make the event happen now, and return a description of it."""
        with self._lock:
            self._quiet_from = max(
                self._quiet_from, time.monotonic() + _NOTICED_WITHIN_S.get(type(event), 0.3)
            )
            description = self._carry_out(event)
            if self._options.recorder:
                self._options.recorder.note_event(event, description)
            return description

    def play(self, seconds: float | None = None) -> None:
        """Play the events. Then measure until `seconds`, or for a while once all is steady."""
        started = time.monotonic()
        end = inf if seconds is None else started + seconds
        for event in self.scenario.events:
            if started + event.at_s < end:
                self.watch_until(lambda: time.monotonic() >= started + event.at_s)  # noqa: B023
                self._tell(f"{event.at_s:5.1f} s  {self.apply(event)}")
        self._tell("measuring" if seconds is None else f"measuring until {seconds:g} s")
        give_up = time.monotonic() + 30
        self.watch_until(
            lambda: (
                time.monotonic()
                >= (end if seconds is not None else min(give_up, self._steady_since + MEASURE_S))
            )
        )
        # However short the run, there has to be something to measure.
        self.watch_until(lambda: time.monotonic() >= min(give_up, self._steady_since + 1.5))

    def watch_until(self, done: Callable[[], bool]) -> None:
        """Wait, and meanwhile keep track of when the plan last changed."""
        next_look = 0.0
        while not (done() and (next_look or self._steady_since > self._quiet_from)):
            if time.monotonic() >= next_look:
                self._look()
                next_look = time.monotonic() + 0.25
            else:
                time.sleep(0.01)

    def result(self) -> dict[str, Any]:
        status = self.controller.status()
        for session in status["sessions"]:
            for receiver in session["receivers"]:
                process = self.receivers.get((session["name"], receiver["host"]))
                counted = process.counted() if process else {}
                since = min(self._steady_since, time.monotonic() - 1)
                receiver["measured_bps"] = 8 * process.rate(since) if process else 0.0
                receiver |= {key: counted.get(key, 0) for key in ("lost", "repaired", "duplicates")}
                receiver["first_packet_ms"] = counted.get("first_packet_ms")
            order = {host: index for index, host in enumerate(self.scenario.topology.network.hosts)}
            session["receivers"].sort(key=lambda receiver: order.get(receiver["host"], 0))
        if self._options.quality:
            self._add_quality(status)
        return status | {"notes": self.notes}

    def _policy_document(self) -> dict[str, Any]:
        """Return the policy, whose plan a picture that is only there for show must not change."""
        document = self.scenario.policy_document
        if self._options.video or not self._options.previews:
            return document
        pairs = zip(document["sessions"], self.scenario.policy.sessions, strict=True)
        return document | {"sessions": [keys | {"utility": s.rates.utility} for keys, s in pairs]}

    def _carry_out(self, event: ScriptEvent) -> str:
        match event:
            case Join():
                self._join(event)
                return f"{event.host} joins {event.session}"
            case Leave():
                self._leave(event.session, event.host)
                return f"{event.host} leaves {event.session}"
            case LinkState(_, arc, up):
                self.testbed.set_link(arc, up)
                return f"link {arc.id} {'is restored' if up else 'fails'}"
            case CapacityChange(_, capacities_bps):
                if 0 in capacities_bps.values():
                    raise InputError("the lab sets no capacity of 0; to cut a link, fail it")
                self.testbed.shape(capacities_bps)
                return ", ".join(
                    f"{a.tail} -> {a.head} is now {format_rate(r)}"
                    for a, r in capacities_bps.items()
                )
            case LossChange(_, shares):
                self.testbed.set_losses(shares)
                return ", ".join(
                    f"{a.tail} -> {a.head} loses {100 * s:g}%" for a, s in shares.items()
                )
            case Traffic():
                self._set_traffic(event)
                return (
                    f"{event.sender} sends {format_rate(event.rate_bps)} of "
                    f"unicast to {event.receiver}"
                )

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
        status, now = self.controller.status(), time.monotonic()
        if self._options.recorder:
            with self._lock:
                self._options.recorder.sample(status, self.testbed, self.receivers)
        for name, sender in self.senders.items():
            if sender.poll() is not None:
                raise LayercastError(
                    f"the sender of {name} ended: {sender.communicate()[1].strip()[-500:]}"
                )
        rates = {
            s["name"]: [layer["rate_bps"] for layer in s["layers"]] for s in status["sessions"]
        }
        grants = {
            (s["name"], r["host"]): r["layer_numbers"]
            for s in status["sessions"]
            for r in s["receivers"]
        }
        # Right after a join its process may not have spoken yet.
        waiting = now < self._quiet_from + 5 and not self.receivers.keys() <= grants.keys()
        if (
            (rates, grants) != self._last_plan
            or not status["settled"]
            or waiting
            or now < self._quiet_from
        ):
            self._steady_since = max(now, self._quiet_from) + SETTLE_S
        self._last_plan = rates, grants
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

    def _join(self, event: Join) -> None:
        key = event.session, event.host
        self._leave(*key)
        self._start_sender(event.session)  # a line-up's channel has none until it is joined
        arguments = [f"--max-rate={event.max_rate_bps}bps"] if event.max_rate_bps < inf else []
        arguments += [f"--max-layers={event.max_layers}"] if event.max_layers < MAX_LAYERS else []
        arguments += [] if self._options.measures else ["--no-measure"]
        arguments += self.viewers.add(key) if event.session in self._with_video else []
        self.receivers[key] = ReceiverProcess(self.testbed, event.host, event.session, arguments)

    def _leave(self, session: str, host: str) -> None:
        self.viewers.remove((session, host))
        if process := self.receivers.pop((session, host), None):
            process.stop()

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
            rate = f"{min(event.rate_bps, 1e9) * _IPERF_PAYLOAD_SHARE:.0f}"
            command = "iperf", "--client", target, "--udp", "--bandwidth", rate, "--time", 3600
            self._traffic[event.sender, event.receiver] = self.testbed.start(
                event.sender, *command, **quiet
            )
