"""The work of `layercast check`, which checks files alone and against each other."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from layercast.experiments.scenario import with_addresses
from layercast.formats.document import parse_document, shipped_names
from layercast.formats.events import (
    check_event_count,
    events_folder,
    parse_events,
    read_events_document,
)
from layercast.formats.keys import POLICY_KEYS
from layercast.formats.limits import check_document_size
from layercast.formats.policy import parse_policy, read_policy_document
from layercast.formats.text import read_text, suffix_of, suggestion
from layercast.formats.topology.foreign import NO_ASSUMPTIONS, Assumptions
from layercast.formats.topology.reading import DOCUMENT_SUFFIXES, is_document, read_topology
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods
from layercast.model.progress import Progress, unwatched
from layercast.planner.methods import NONE_ADDED, choices

_KINDS_BY_KEY = {
    **dict.fromkeys(("links", "hosts", "switches", "nodes"), "topology"),
    **dict.fromkeys(("sessions", *POLICY_KEYS), "policy"),
    "events": "events",
}


class Finding(NamedTuple):
    """The outcome of checking one file."""

    file: str
    kind: str
    ok: bool
    message: str


def check(
    names: Sequence[str],
    assumed: Assumptions = NO_ASSUMPTIONS,
    methods: AddedMethods = NONE_ADDED,
    progress: Progress = unwatched,
) -> list[Finding]:
    """Check each file. If exactly one topology or policy is given, the others must match it."""
    findings: dict[str, Finding] = {}
    kinds = {}
    for name in names:
        try:
            kinds[name] = _kind(name)
        except InputError as error:
            findings[name] = Finding(name, "unknown", False, str(error))
    read: dict[str, list[Any]] = {"topology": [], "policy": [], "events": []}
    for kind, results in read.items():
        topology, policy = (
            found[0] if len(found) == 1 else None for found in (read["topology"], read["policy"])
        )
        for name in (name for name in kinds if kinds[name] == kind):
            progress("checking", len(findings), len(names))
            try:
                if kind == "topology":
                    results.append(with_addresses(read_topology(name, assumed)))
                    network = results[-1].network
                    sizes = (
                        f"{len(network.switches)} switches, {len(network.hosts)} hosts, "
                        f"{len(network.links) // 2} links"
                    )
                    message = "; ".join((sizes, *results[-1].notes))
                elif kind == "policy":
                    document = read_policy_document(name)
                    results.append(parse_policy(document, choices(methods), topology))
                    message = f"{len(results[-1].sessions)} sessions"
                else:
                    document = read_events_document(name)
                    events = parse_events(document, topology, policy, events_folder(name))
                    message = f"{len(events)} events" if policy else "well formed"
                findings[name] = Finding(name, kind, True, message)
            except InputError as error:
                findings[name] = Finding(name, kind, False, str(error))
    return [findings[name] for name in names]


def _kind(name: str) -> str:
    if not Path(name).exists():
        if name not in shipped_names("layercast.topologies"):
            if name in shipped_names("layercast.policies"):
                return "policy"
            if name in shipped_names("layercast.policies", ".events.yaml"):
                return "events"
        return "topology"
    if not is_document(name):
        return "topology"
    text = read_text(name)
    is_ours = any(re.search(rf"\b{key}[\"']? *:", text[: 2**20]) for key in _KINDS_BY_KEY)
    if not is_ours and suffix_of(name) not in DOCUMENT_SUFFIXES:
        return "topology"  # whose reader lists the known formats
    check_event_count(text, name)
    check_document_size(text, name)
    document = parse_document(text, name)
    if isinstance(document.content, str | list):
        return "topology"
    for key in document.mapping():
        if key in _KINDS_BY_KEY:
            return _KINDS_BY_KEY[key]
    for key, value in document.mapping().items():
        raise InputError(f"{value.place}: unknown key '{key}'{suggestion(key, _KINDS_BY_KEY)}")
    raise document.error("the file is empty")
