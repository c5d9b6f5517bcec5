"""The grid of a sweep: every combination of a topology, varied values and methods."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from os import PathLike
from typing import Any, NamedTuple

from layercast.experiments.scenario import (
    SETTINGS,
    Scenario,
    assumptions,
    load_scenario,
    with_addresses,
)
from layercast.formats.keys import layer_count
from layercast.formats.text import suggestion
from layercast.formats.topology.reading import read_topology
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods
from layercast.model.names import unique_name
from layercast.model.network import Topology
from layercast.model.schemes import LEAST_COST, PLANNED, SCHEMES, SINGLE, UNICAST, is_blind
from layercast.planner.methods import choices

Labels = dict[str, Any]

MAX_POINTS = 100_000
_FILES = ("topology", "policy", "events")
_VALUE = re.compile(r"\s*(?:\[([^][]*)\]|([^][,]*))\s*(?:,|$)")


METHOD_KEYS = "partition", "routing", "layers"
_LISTED_KEYS = *METHOD_KEYS, "scheme"


class Variant(NamedTuple):
    """One combination of methods and layer count, and of a scheme if the sweep compares those."""

    partition: str  # "fixed" where the policy fixes the rates
    routing: str
    layers: int
    imposed: tuple[str, ...] = METHOD_KEYS  # The others only describe what the policy says.
    scheme: str = ""

    @property
    def labels(self) -> Labels:
        methods = {key: getattr(self, key) for key in METHOD_KEYS}
        return {"scheme": self.scheme} | methods if self.scheme else methods

    def applied_to(self, scenario: Scenario) -> Scenario:
        chosen = Value.of({key: getattr(self, key) for key in self.imposed}, "compare")
        return scenario.with_overrides(chosen.mapping())

    def under(self, scheme: str) -> "Variant":
        """Return the variant under a scheme, without the methods that this has no use for."""
        fixed: Labels = {}
        if scheme == SINGLE:
            fixed = {"partition": SINGLE, "layers": 1}
        elif scheme == UNICAST or is_blind(scheme):
            fixed = {"routing": LEAST_COST}
        imposed = (*(key for key in self.imposed if key not in fixed), "scheme")
        return self._replace(**fixed, imposed=imposed, scheme=scheme)


BASELINE = Variant("single", "shortest", 1)


class Point(NamedTuple):
    """A topology, with one value for each varied setting. Every variant is run at each point."""

    labels: Labels  # of the topology, and of the varied settings
    policy: Any
    events: Any
    settings: Mapping[str, Value]


class Grid:
    """Lists a sweep's points and variants, and loads their scenarios."""

    def __init__(
        self,
        topologies: Sequence[Any],
        policy: Any,
        events: Any,
        settings: Mapping[str, Value],
        varied: Sequence[tuple[str, Value]],
        methods: AddedMethods,
    ) -> None:
        """`varied` has each key as the user spelt it, with a list or a flag's text as its value."""
        self._policy, self._events, self._methods = policy, events, methods
        self._settings = dict(settings)
        self.varied: dict[str, list[Value]] = {}
        for spelt, values in varied:
            self._vary(spelt, values)
        listed = {k: self._settings.pop(k).listed() for k in _LISTED_KEYS if k in self._settings}
        self._listed = listed | {k: v for k, v in self.varied.items() if k in _LISTED_KEYS}
        more = [value.text() for value in self.varied.get("topology", ())]
        self.topologies = _by_label([*topologies, *more])
        if not self.topologies:
            raise InputError("give at least one topology")
        self._loaded: dict[object, Topology] = {}

    def points(self) -> Iterator[Point]:
        axes = {k: v for k, v in self.varied.items() if k not in ("topology", *_LISTED_KEYS)}
        if prod(map(len, axes.values())) * len(self.topologies) > MAX_POINTS:
            raise InputError(f"the varied values make more than {MAX_POINTS:,} combinations")
        for topology, *values in product(self.topologies, *axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            labels = {"topology": topology} | {key: label(value) for key, value in chosen.items()}
            policy = chosen.pop("policy").text() if "policy" in chosen else self._policy
            events = chosen.pop("events").text() if "events" in chosen else self._events
            yield Point(labels, policy, events, self._settings | chosen)

    def scenario(self, point: Point, seed: int) -> Scenario:
        assumed = assumptions(point.settings)
        key = point.labels["topology"], assumed, seed
        if key not in self._loaded:
            source = self.topologies[point.labels["topology"]]
            self._loaded = {key: with_addresses(read_topology(source, assumed, seed))}
        topology = self._loaded[key]
        return load_scenario(
            topology, point.policy, point.events, point.settings, seed, self._methods
        )

    def variants(self, point: Point, scenario: Scenario) -> list[Variant]:
        """Return each combination of the listed schemes, methods and layer counts.

        Schemes are compared with each other, by the policy's own methods unless others are listed.
        Without any, the usual methods are compared, with each other and with the baseline.
        """
        if not scenario.policy.sessions:
            raise InputError(f"{file_label(point.policy)}: has no sessions to compare")
        known = choices(self._methods)
        if schemes := self._schemes(scenario, known["scheme"]):
            scenario = scenario.with_overrides({"scheme": Value(PLANNED, "compare")})
        session = scenario.policy.sessions[0]
        partitions, routings = (
            [item.choice(known[key]) for item in self._listed.get(key, ())]
            for key in ("partition", "routing")
        )
        counts = [layer_count(item) for item in self._listed.get("layers", ())]
        is_fixed = bool(session.rates.fixed_bps) and not (partitions or counts)
        if "layer_rates" in self.varied and not is_fixed:
            raise InputError("varied layer rates leave nothing for `partition` or `layers` to do")
        if schemes:
            imposed = tuple(key for key in METHOD_KEYS if key in self._listed)
            partitions = partitions or [session.rates.partition]
            routings = routings or [session.routing.method]
        else:
            imposed = ("routing",) if is_fixed else METHOD_KEYS
        combinations = product(
            ["fixed"] if is_fixed else partitions or ["exact", "lmmc", "equal"],
            routings or ["steiner", "lvmsr", "shortest"],
            counts or [session.layer_count],
        )
        variants = [Variant(*methods, imposed) for methods in combinations]
        under_schemes = [variant.under(scheme) for scheme in schemes for variant in variants]
        return list(dict.fromkeys(under_schemes or (BASELINE, *variants)))

    def _schemes(self, scenario: Scenario, known: Sequence[str]) -> list[str]:
        if "scheme" not in self._listed:
            return [scenario.policy.scheme] if scenario.policy.scheme != PLANNED else []
        names = (item.choice((*known, "all")) for item in self._listed["scheme"])
        return [scheme for name in names for scheme in (SCHEMES if name == "all" else [name])]

    def _vary(self, spelt: str, values: Value) -> None:
        key = spelt.strip().lstrip("-").replace("-", "_")
        key = "topology" if key == "topo" else key
        if key == "seed":
            raise values.error("the seeds are set by `seed` and `seeds`")
        if key not in (*SETTINGS, *_FILES):
            raise values.error(f"unknown key '{spelt}'{suggestion(key, (*SETTINGS, *_FILES))}")
        if key in self.varied:
            raise values.error(f"'{key}' is varied twice")
        values = replace(values, key=key)
        listed = _split(values) if isinstance(values.content, str) else values.items()
        if not listed or any(not item.content for item in listed):
            raise values.error("expected values, as in KEY=A,B,C")
        self.varied[key] = list({label(item): item for item in listed}.values())


def label(value: Value) -> Any:
    """Return a value as one cell: a number, a truth value or text."""
    typed = value.typed()
    if isinstance(typed, list):
        return ",".join(str(label(item)) for item in value.items())
    return json.dumps(typed) if isinstance(typed, dict) else typed


def file_label(source: Any) -> str:
    if source is None:
        return ""
    return str(source) if isinstance(source, str | PathLike) else "data"


def _split(values: Value) -> list[Value]:
    """Split a flag's text at its commas. Brackets hold a value together, as in [1M,2M],[2M,4M]."""
    text, listed = values.text(), []
    while text:
        if not (match := _VALUE.match(text)):
            raise values.error(f"unbalanced brackets in '{values.content}'")
        listed.append(replace(values, content=(match[1] or match[2] or "").strip()))
        text = text[match.end() :]
    return listed


def _by_label(topologies: Sequence[Any]) -> dict[str, Any]:
    labelled: dict[str, Any] = {}
    for source in topologies:
        if isinstance(source, str | PathLike):
            labelled[str(source)] = source
        else:
            labelled[unique_name(str(getattr(source, "name", "") or "graph"), labelled)] = source
    return labelled
