"""Stand-ins for Mininet's classes, with which a script describes its network and starts nothing.

They replace the real ones for the rest of the process, which therefore serves only one script.
"""

import builtins
import io
import os
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from typing import Any, NoReturn
from unittest.mock import MagicMock

from mininet import clean, cli, link, net, topo, util
from mininet.node import Controller, RemoteController

from layercast.formats.limits import check_size

_STARTING_EVENTS = ("subprocess.Popen", "os.system", "os.exec", "os.fork", "os.posix_spawn")
# Scripts often begin by clearing away an earlier run's results and processes.
_CLEARING_CALLS = (
    "remove", "unlink", "rmdir", "rename", "replace", "truncate", "mkdir", "makedirs", "kill",
    "killpg",
)  # fmt: skip


def _nothing(*_arguments: Any, **_keywords: Any) -> str:
    return ""


class Recorder:
    """The nodes and links that a script has made, and what to do when it would start them."""

    def __init__(self, on_start: Callable[["Recorder"], NoReturn]) -> None:
        self.nodes: dict[str, _Node] = {}
        self.links: list[_Link] = []
        self.has_additions = False  # a link has been made that no `Topo` holds
        self._on_start = on_start

    def start(self, *_arguments: Any, **_keywords: Any) -> NoReturn:
        self._on_start(self)

    def as_topo(self) -> Any:
        built = topo.Topo()
        for name, node in self.nodes.items():
            built.addNode(name, **node.params | {"isSwitch": node.is_switch})
        for made in self.links:
            first, second = made.intf1, made.intf2
            ends = first.node.name, second.node.name, first.port, second.port
            built.addLink(*ends, params1=first.params, params2=second.params)
        return built

    def install(self) -> None:
        """Put the stand-ins in place, so that the script runs no program and changes no file."""
        _Network.recorder = _Node.recorder = _Link.recorder = self
        net.Mininet = net.MininetWithControlNet = _Network
        link.Link = link.TCLink = link.TCULink = link.OVSLink = _Link
        cli.CLI = self.start
        Controller.__init__ = RemoteController.__init__ = _name_controller
        Controller.start = _nothing
        clean.cleanup = clean.Cleanup.cleanup = _nothing
        util.quietRun = util.ensureRoot = util.dumpNodeConnections = _nothing
        util.errRun = util.errFail = lambda *_, **__: ("", "", 0)
        real_open = open

        def open_for_reading(file: Any, mode: str = "r", *more: Any, **keywords: Any) -> Any:
            return real_open(
                file if set(mode) <= set("rbt") else os.devnull,
                mode.replace("x", "w"),
                *more,
                **keywords,
            )

        for module, name, stand_in in (
            (subprocess, "Popen", _finished_process),
            (os, "system", lambda _: 0),
            *((os, call, _nothing) for call in _CLEARING_CALLS),
            (os, "getuid", lambda: 0),
            (os, "geteuid", lambda: 0),
            (time, "sleep", _nothing),
            (builtins, "open", open_for_reading),
            (io, "open", open_for_reading),
        ):
            setattr(module, name, stand_in)
        sys.addaudithook(_refuse_to_start)


def _name_controller(controller: Any, name: str, *_arguments: Any, **_keywords: Any) -> None:
    controller.name = name


def _finished_process(*_arguments: Any, **keywords: Any) -> Any:
    is_text = keywords.get("text") or keywords.get("universal_newlines")
    process = MagicMock(returncode=0, stdout=io.StringIO() if is_text else io.BytesIO())
    process.__enter__.return_value = process
    process.wait.return_value = process.poll.return_value = 0
    process.communicate.return_value = (process.stdout.read(),) * 2
    return process


def _refuse_to_start(event: str, _arguments: tuple) -> None:
    if event.startswith(_STARTING_EVENTS):
        raise PermissionError("no program is started while a network is read")


class _Node:
    """A host, a switch or a controller, whose commands do nothing."""

    recorder: Recorder

    def __init__(self, name: str, is_switch: bool, params: dict[str, Any]) -> None:
        self.name, self.is_switch, self.params = name, is_switch, params
        self.ports: dict[int, _Interface] = {}

    def __getattr__(self, _name: str) -> Callable[..., str]:
        return _nothing

    def __str__(self) -> str:
        return self.name

    def IP(self, *_arguments: Any) -> str:
        return str(self.params.get("ip")).partition("/")[0]

    def setIP(self, ip: str, *_arguments: Any, **_keywords: Any) -> None:
        self.params["ip"] = ip

    def intf(self, _name: Any = None) -> Any:
        return next(iter(self.ports.values()), None) if not self.is_switch else MagicMock()

    defaultIntf = intf

    def start(self, *_arguments: Any) -> None:
        if self.is_switch:
            self.recorder.start()


class _Interface:
    """One end of a link."""

    def __init__(self, node: _Node, port: int | None, params: dict[str, Any]) -> None:
        self.port = max(node.ports, default=node.is_switch - 1) + 1 if port is None else port
        self.node, self.name, self.params = node, f"{node}-eth{self.port}", dict[str, Any]()
        node.ports[self.port] = self
        self.config(**params)

    def __getattr__(self, _name: str) -> Callable[..., str]:
        return _nothing

    def setIP(self, ip: str, *_arguments: Any, **_keywords: Any) -> None:
        self.node.setIP(ip)

    def config(self, **params: Any) -> None:
        self.params |= params
        if params.get("ip"):
            self.setIP(params["ip"])


class _Link:
    """Any of Mininet's kinds of link."""

    recorder: Recorder

    def __init__(
        self,
        node1: _Node,
        node2: _Node,
        port1: int | None = None,
        port2: int | None = None,
        **params: Any,
    ) -> None:
        self.intf1 = _Interface(node1, port1, params | (params.get("params1") or {}))
        self.intf2 = _Interface(node2, port2, params | (params.get("params2") or {}))
        self.recorder.links.append(self)
        self.recorder.has_additions = True
        check_size(len(self.recorder.nodes), len(self.recorder.links), sys.argv[0])


class _Network:
    """The class `Mininet`. Whatever would use the running network ends the reading."""

    recorder: Recorder

    def __init__(
        self, topo: Any = None, *_arguments: Any, build: bool = True, **options: Any
    ) -> None:
        self.topo, self.link, self.controllers = topo, options.get("link", _Link), list[_Node]()
        self.nameToNode, self.links = self.recorder.nodes, self.recorder.links
        self._ip_base, self._prefix_length = util.netParse(options.get("ipBase", "10.0.0.0/8"))
        self._host_numbers = count(self._ip_base & 0xFFFFFFFF >> self._prefix_length or 1)
        if build:
            self.build()

    def __getattr__(self, _name: str) -> Callable[..., NoReturn]:
        return self.start

    def __getitem__(self, name: str) -> _Node:
        return self.nameToNode.get(name) or {c.name: c for c in self.controllers}[name]

    @property
    def hosts(self) -> list[_Node]:
        return [node for node in self.nameToNode.values() if not node.is_switch]

    @property
    def switches(self) -> list[_Node]:
        return [node for node in self.nameToNode.values() if node.is_switch]

    def get(self, *names: str) -> Any:
        return self[names[0]] if len(names) == 1 else [self[name] for name in names]

    getNodeByName = get

    def addHost(self, name: str, cls: Any = None, **params: Any) -> _Node:
        address = util.ipAdd(next(self._host_numbers), self._prefix_length, self._ip_base)
        return self._add(_Node(name, False, {"ip": address} | params))

    def addSwitch(self, name: str, cls: Any = None, **params: Any) -> _Node:
        return self._add(_Node(name, True, params))

    def addController(self, name: Any = "c0", *_arguments: Any, **params: Any) -> _Node:
        self.controllers.append(_Node(str(name), False, params))
        return self.controllers[-1]

    def addNAT(self, name: str = "nat0", connect: Any = True, **params: Any) -> _Node:
        nat = self.addHost(name, **params)
        if connect:
            self.addLink(nat, self.switches[0] if connect is True else connect)
        return nat

    def addLink(self, node1: Any, node2: Any, *ports: int, cls: Any = None, **params: Any) -> Any:
        return (cls or self.link)(self[str(node1)], self[str(node2)], *ports, **params)

    def delLink(self, made: _Link) -> None:
        self.links.remove(made)

    def linksBetween(self, *ends: _Node) -> list[_Link]:
        return [k for k in self.links if {k.intf1.node, k.intf2.node} == set(ends)]

    def delLinkBetween(self, *ends: _Node, index: int = 0, allLinks: bool = False) -> None:
        for made in self.linksBetween(*ends)[slice(None) if allLinks else slice(index, index + 1)]:
            self.delLink(made)

    def build(self) -> None:
        built, self.topo, had_additions = self.topo, None, self.recorder.has_additions
        if built:
            for name in built.nodes():
                add = self.addSwitch if built.isSwitch(name) else self.addHost
                add(name, **built.nodeInfo(name))
            for _, _, info in built.links(sort=True, withInfo=True):
                self.addLink(**info)
            self.recorder.has_additions = had_additions

    def start(self, *_arguments: Any, **_keywords: Any) -> NoReturn:
        self.build()
        self.recorder.start()

    def _add(self, node: _Node) -> _Node:
        self.nameToNode[node.name] = node
        check_size(len(self.nameToNode), 0, sys.argv[0])
        return node
