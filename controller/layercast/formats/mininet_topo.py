"""Mininet's topologies: its built-in ones, and those of a file for `mn --custom`."""

import random
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from types import ModuleType
from typing import Any

from mininet import topo, topolib
from mininet.util import natural, splitArgs

from layercast.formats.foreign import Assumptions, check_size
from layercast.formats.native import parse_native
from layercast.formats.python_file import read_source, run_source, running_code_of
from layercast.formats.text import suggestion
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.network import Topology

Builders = Mapping[str, Callable[..., Any]]

BUILT_IN: Builders = {
    "minimal": topo.MinimalTopo,
    "single": topo.SingleSwitchTopo,
    "reversed": topo.SingleSwitchReversedTopo,
    "linear": topo.LinearTopo,
    "tree": topolib.TreeTopo,
    "torus": topolib.TorusTopo,
}


def built_in_topology(choice: str, assumed: Assumptions) -> Topology:
    """Build what `mn --topo` would, for a `choice` such as "tree,depth=3"."""
    name = f"mn:{choice}"
    with _within_limits(name):
        return from_mininet(_build(BUILT_IN, choice, name), name, assumed)


def custom_topology(path: str, choice: str, assumed: Assumptions, seed: int) -> Topology:
    """Run the file, and build the chosen one of its topologies, or else its only one."""
    state = random.getstate()
    random.seed(seed)  # for a file that draws from Python's own generator
    try:
        with _within_limits(path):
            built = _build(_builders(run_source(read_source(path), path), path), choice, path)
    finally:
        random.setstate(state)
    return from_mininet(built, path, assumed)


def from_mininet(built: Any, name: str, assumed: Assumptions) -> Topology:
    """Read a `Topo`. As in Mininet, a link without `bw` is unlimited, unless assumed otherwise."""
    if not isinstance(built, topo.Topo):
        raise InputError(f"{name}: gives {type(built).__name__}, and not a Mininet Topo")
    infos = [info for _, _, info in built.links(sort=False, withInfo=True)]
    infos.sort(key=lambda info: (natural(info["node1"]), natural(str(info["port1"]))))
    document: dict[str, Any] = {
        "hosts": {host: _address(built.nodeInfo(host)) for host in built.hosts()},
        "switches": {switch: _datapath_id(built.nodeInfo(switch)) for switch in built.switches()},
        "links": [_link(built, info, assumed) for info in infos],
    }
    topology = parse_native(Value.of(document, name))
    notes = []
    unshaped = sum(link["capacity"] == [None, None] for link in document["links"])
    if unshaped:
        notes.append(
            f"{unshaped} of {len(infos)} links have no bw, and are unlimited (--default-capacity)"
        )
    if lossy := sum(bool(info.get("loss")) for info in infos):
        notes.append(f"the loss of {lossy} links is left out; an event can set it in the lab")
    return replace(topology, notes=tuple(notes))


def _builders(module: ModuleType, path: str) -> Builders:
    """Return the file's `topos`, or else the subclasses of `Topo` that it defines."""
    if isinstance(listed := getattr(module, "topos", None), Mapping) and listed:
        return listed
    classes = {
        name: item
        for name, item in vars(module).items()
        if isinstance(item, type) and issubclass(item, topo.Topo)
        and item.__module__ == module.__name__
    }  # fmt: skip
    if not classes:
        raise InputError(f"{path}: defines neither `topos` nor a subclass of Mininet's Topo")
    return classes


def _build(builders: Builders, choice: str, path: str) -> Any:
    name, arguments, keywords = splitArgs(choice)
    if not name and len(builders) > 1:
        raise InputError(
            f"{path}: add :NAME to choose one of its topologies: {', '.join(builders)}"
        )
    if name and name not in builders:
        raise InputError(f"{path}: no topology '{name}'{suggestion(name, builders)}")
    with running_code_of(path):
        return builders[name or next(iter(builders))](*arguments, **keywords)


@contextmanager
def _within_limits(name: str) -> Iterator[None]:
    """Stop a topology such as "tree,30" when it passes the limit, and not when memory runs out."""
    add_node = topo.Topo.addNode

    def add_counted_node(self: Any, *arguments: Any, **keywords: Any) -> Any:
        check_size(len(self.g) + 1, 0, name)
        return add_node(self, *arguments, **keywords)

    topo.Topo.addNode = add_counted_node
    try:
        yield
    finally:
        topo.Topo.addNode = add_node


def _address(info: Mapping[str, Any]) -> str | None:
    return str(info["ip"]).partition("/")[0] if info.get("ip") else None


def _datapath_id(info: Mapping[str, Any]) -> str | None:
    return f"0x{str(info['dpid']).replace(':', '')}" if info.get("dpid") else None


def _link(built: Any, info: Mapping[str, Any], assumed: Assumptions) -> dict[str, Any]:
    ends = [{**info, **(info.get(key) or {})} for key in ("params1", "params2")]
    default_rate = f"{assumed.capacity_bps}bps" if 0 < (assumed.capacity_bps or 0) < inf else None
    default_delay = None if assumed.delay_s is None else f"{assumed.delay_s}s"
    delay = str(next(filter(None, (end.get("delay") for end in ends)), ""))
    return {
        "between": [info["node1"], info["node2"]],
        "capacity": [f"{end['bw']}M" if end.get("bw") else default_rate for end in ends],
        # To netem, a bare number is in microseconds.
        "delay": re.sub(r"(?<=\d)$", "us", delay) or default_delay,
        "ports": {
            info[f"node{n}"]: info[f"port{n}"] for n in "12" if built.isSwitch(info[f"node{n}"])
        },
    }
