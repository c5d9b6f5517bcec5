"""The cases of a sweep, with what describes each in a file of runs and tells it from others."""

from collections import namedtuple
from collections.abc import Iterator, Mapping
from hashlib import sha256
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

from layercast import __version__
from layercast.experiments.access import ACCESS_SETTINGS
from layercast.experiments.plugins import Plugins
from layercast.experiments.scenario import SETTINGS, Scenario
from layercast.experiments.sweep.grid import (
    METHOD_KEYS,
    Grid,
    Labels,
    Point,
    Variant,
    file_label,
    label,
)
from layercast.experiments.sweep.measures import Playing
from layercast.formats.keys import POLICY_KEYS, PORT_LIMIT_KEYS, SESSION_KEYS, default_of
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.plan import DEFAULT_SEED
from layercast.model.schemes import PLANNED, SCHEMES, is_blind

# No plan depends on a port's limits, so a file of runs has no columns for them.
SETTING_COLUMNS = tuple(
    key
    for key in dict.fromkeys((*METHOD_KEYS, "receivers", "sessions", *SETTINGS))
    if key not in PORT_LIMIT_KEYS
)

# Format 1 lacks these settings. At these defaults they leave a run's id as it was.
LATER_SETTINGS = {"curve": "", "latency": "0.25s", "scheme": PLANNED}
LATER_SETTINGS |= dict.fromkeys(ACCESS_SETTINGS, "")
PLAYING_COLUMNS = "seconds", "control_delay", "planning_time"  # of a simulated run

# Stored digests are made from the text of this, which has what a topology file can say of a link.
_StatedLink = namedtuple("Link", "capacity_bps delay_s cost capacity_source")  # type: ignore[name-match]


class Case(NamedTuple):
    """One variant at one point. It is run once for each seed, and makes one row of the result."""

    point: Point
    variant: Variant
    settings: Labels  # the files' names and every setting, whether given or not
    inputs: str  # Layercast's version, and a digest of the files' content and the methods' code
    format_1_inputs: str  # what release 0.1.0 wrote for the same files and methods
    notes: tuple[str, ...]

    @property
    def labels(self) -> Labels:
        return self.variant.labels | self.point.labels

    def run_id(self, seed: int) -> str:
        stated = {k: v for k, v in self.settings.items() if (k, v) not in LATER_SETTINGS.items()}
        return _digest("r", stated, seed)


def cases(grid: Grid, plugins: Plugins, playing: Playing | None) -> Iterator[Case]:
    """Yield the cases. Each is checked, so that no mistake in one shows only hours later."""
    for point in grid.points():
        scenario = grid.scenario(point, DEFAULT_SEED)  # so that other seeds leave the digests alone
        network = scenario.topology.network
        stated = attrgetter(*_StatedLink._fields)
        links = {arc: _StatedLink(*stated(link)) for arc, link in network.links.items()}
        files = _digest("", network.hosts, links, scenario.events)
        for variant in grid.variants(point, scenario):
            if variant.scheme and is_blind(variant.scheme) and not playing:
                raise InputError(
                    f"{variant.scheme} sends more than arrives, so only `simulate` can compare it"
                )
            applied = variant.applied_to(scenario)
            methods = [(kind, getattr(variant, kind)) for kind in ("routing", "partition")]
            named = (s.rates.utility for s in applied.policy.sessions if s.rates.users_utility)
            methods += [("utility", name) for name in dict.fromkeys(named)]
            methods += [("scheme", variant.scheme)] * (applied.policy.scheme not in SCHEMES)
            content = files, applied.policy_document, [plugins.code_of(*m) for m in methods]
            imports = [plugins.dependencies_of(*method) for method in methods]
            yield Case(
                point,
                variant,
                _settings(point, variant, applied) | _stated(playing),
                f"v{__version__.replace('.', '_')}-{_digest('i', *content, imports)}",
                _digest("i", "0.1.0", *content),
                scenario.topology.notes,
            )


def _settings(point: Point, variant: Variant, scenario: Scenario) -> Labels:
    """Return each setting's value. Where sessions differ, that is their values between bars."""
    document = Value.of(scenario.policy_document, "")
    sessions = [session.mapping() for session in document.mapping()["sessions"].items()]
    settings: Labels = dict.fromkeys(SETTING_COLUMNS, "") | {"sessions": len(sessions)}
    for key in POLICY_KEYS.keys() - PORT_LIMIT_KEYS.keys():
        settings[key] = _value(document.mapping(), key)
    for key in SESSION_KEYS:
        values = [_value(session, key) for session in sessions]
        settings[key] = values[0] if len(set(values)) == 1 else "|".join(map(str, values))
    if "sessions" in point.settings:
        settings |= {"name": "", "source": "random"}
    given = {key: label(v) for key, v in point.settings.items() if key != "layer_rates"}
    names = {"policy": file_label(point.policy), "events": file_label(point.events)}
    # A varied `layer_rates` names its point even in the baseline's row.
    return {"topology": ""} | names | settings | given | variant.labels | point.labels


def _stated(playing: Playing | None) -> Labels:
    if playing is None:
        return {}
    length = f"{playing.seconds:g}s" if playing.seconds else "usual"
    return dict(zip(PLAYING_COLUMNS, (length, *(f"{s:g}s" for s in playing.timing)), strict=True))


def _value(stated: Mapping[str, Value], key: str) -> Any:
    if key in stated and stated[key].content is not None:
        return label(stated[key])
    if key == "utility" and _value(stated, "curve"):
        return "quality"
    field, default = (POLICY_KEYS | SESSION_KEYS)[key].field, default_of(key)
    if default in (None, (), {}, inf):
        return ""
    return f"{default:g}s" if field.endswith("_s") else default


def _digest(prefix: str, *parts: object) -> str:
    """Return a short hash. The prefix keeps a spreadsheet from taking it for a number."""
    return prefix + sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]
