"""Mininet's topologies: its built-in ones, those of a file for `mn --custom`, and scripts'."""

import os
import pickle
import random
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from math import inf
from types import ModuleType
from typing import Any, NoReturn

from mininet import topo, topolib
from mininet.util import natural, splitArgs

from layercast.formats.limits import check_size
from layercast.formats.python_file import read_source, run_source, running_code_of
from layercast.formats.text import suggestion
from layercast.formats.topology.foreign import Assumptions
from layercast.formats.topology.native import parse_native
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

_MAKES_A_NETWORK = re.compile(r"\bmininet\.net\b|\bMininet\w*\(")
_NO_NETWORK = "defines neither `topos` nor a subclass of Mininet's Topo, and builds no network"
_NO_SUCH = "has no topologies to choose from, so leave out the colon and what follows it"


def built_in_topology(choice: str, assumed: Assumptions) -> Topology:
    """Build what `mn --topo` would, for a `choice` such as "tree,depth=3"."""
    name = f"mn:{choice}"
    with _within_limits(name):
        return from_mininet(_build(BUILT_IN, choice, name), name, assumed)


def custom_topology(path: str, choice: str, assumed: Assumptions, seed: int) -> Topology:
    """Run the file, and build the chosen one of its topologies, or else its only one."""
    source = read_source(path)
    if _MAKES_A_NETWORK.search(source):
        return _read_in_another_process(source, path, choice, assumed, seed)
    with _seeded(seed), _within_limits(path):
        built = _build(_builders(run_source(source, path), path), choice, path)
    return from_mininet(built, path, assumed)


def _read_in_another_process(source: str, path: str, *settings: Any) -> Topology:
    request = pickle.dumps((source, path, *settings))
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__], input=request, stdout=subprocess.PIPE
    )
    if not done.stdout:
        raise InputError(f"{path}: has ended its process before its network was complete")
    if isinstance(answer := pickle.loads(done.stdout), InputError):
        raise answer
    return answer


def _read_script(source: str, path: str, choice: str, assumed: Assumptions, seed: int) -> NoReturn:
    """Run a script on stand-ins, write its topology or an error to standard output, and exit.

    The process ends where the script would start its network, so none of its clean-up runs either.
    """
    from layercast.formats.topology.mininet_script import Recorder

    output, builders = os.fdopen(os.dup(1), "wb"), dict[str, Any]()

    def finish(recorder: Recorder, failure: InputError | None = None) -> NoReturn:
        answer: Topology | InputError
        try:
            if builders and (choice or not recorder.has_additions):
                with _seeded(seed):
                    answer = from_mininet(_build(builders, choice, path), path, assumed)
            elif failure or choice or not recorder.nodes:
                raise failure or InputError(f"{path}: {_NO_SUCH if choice else _NO_NETWORK}")
            else:
                answer = from_mininet(recorder.as_topo(), path, assumed)
        except InputError as error:
            answer = InputError(str(error))
        pickle.dump(answer, output)
        output.flush()
        os._exit(0)

    os.dup2(2, 1)
    sys.argv, recorder = [path], Recorder(finish)
    recorder.install()
    try:
        with _seeded(seed), _within_limits(path):
            module = run_source(source, path)
            with suppress(InputError):
                builders |= _builders(module, path)
        if not (recorder.nodes or choice or hasattr(module, "topos")):
            with _seeded(seed), _within_limits(path), running_code_of(path):
                exec(compile(source, path, "exec"), {"__name__": "__main__", "__file__": path})
    except InputError as error:
        finish(recorder, error)
    finish(recorder)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Python's own generator for the block, since a file may draw from it."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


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
        raise InputError(f"{path}: {_NO_NETWORK}")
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
    add_node, add_link, links = topo.Topo.addNode, topo.Topo.addLink, count(1)

    def add_counted_node(self: Any, *arguments: Any, **keywords: Any) -> Any:
        check_size(len(self.g) + 1, 0, name)
        return add_node(self, *arguments, **keywords)

    def add_counted_link(self: Any, *arguments: Any, **keywords: Any) -> Any:
        check_size(0, next(links), name)
        return add_link(self, *arguments, **keywords)

    topo.Topo.addNode, topo.Topo.addLink = add_counted_node, add_counted_link
    try:
        yield
    finally:
        topo.Topo.addNode, topo.Topo.addLink = add_node, add_link


def _address(info: Mapping[str, Any]) -> str | None:
    address = str(info.get("ip") or "").partition("/")[0]
    return None if address in ("", "0.0.0.0") else address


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


if __name__ == "__main__":
    _read_script(*pickle.load(sys.stdin.buffer))
