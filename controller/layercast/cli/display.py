"""Printing results as tables or as JSON. Names are never read as markup."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from math import inf
from operator import itemgetter
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from layercast.cli.progress import ProgressLine
from layercast.model.schemes import PLANNED, UNICAST, is_blind
from layercast.model.units import format_rate

Json = Mapping[str, Any]


_QUALITY_COLUMNS = {
    "VMAF": ("vmaf", "{:.1f}"),
    "PSNR": ("psnr_db", "{:.1f} dB"),
    "frozen": ("frozen_s", "{:.2f} s"),
    "first picture": ("first_picture_ms", "{:.0f} ms"),
}


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def console() -> Console:
    return Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200
    )


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


def table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)
) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(columns):
        made.add_column(
            Text(title), justify="left" if index in left else "right", no_wrap=index not in left[1:]
        )
    for row in rows:
        made.add_row(*(Text(str(cell)) for cell in row))
    return made


def show_status(document: Json, as_json: bool) -> None:
    if as_json:
        print_json(document)
    else:
        out = console()
        with ProgressLine("laying out the tables"), out.capture() as laid_out:
            out.print(render_status(document))
        print(laid_out.get(), end="")


def render_status(document: Json) -> RenderableType:
    parts: list[RenderableType] = []
    if "switches" in document:
        links = {link["id"]: link["up"] for link in document["links"]}
        down = [name for name, up in links.items() if not up]
        summary = f"{len(document['switches'])} switches, {len(links)} links"
        if version := document.get("version"):
            summary = f"Layercast {version}: {summary}"
        parts.append(Text(summary + (f"; down: {', '.join(down)}" if down else "")))
    if cluster := document.get("cluster"):
        parts.append(
            Text(f"cluster: {cluster['role']}; the leader is {cluster['leader'] or 'not known'}")
        )
    parts += map(Text, _surroundings(document))
    for session in document["sessions"]:
        parts += [Text(), *_session(session)]
    if "over_time" in document:
        parts += [Text(), Text(_over_time(document["over_time"]))]
    if "common_bound_bps" in document:
        parts += [Text(), Text(_common_bound(document))]
    return Group(*parts, *_warnings(document.get("warning_details", ())))


def _warnings(warnings: Iterable[Json]) -> Iterable[Text]:
    """Yield each warning, and after those of one code their next step."""
    for code, alike in groupby(warnings, itemgetter("code")):
        for warning in alike:
            yield Text(f"warning [{code}]: {warning['text']}", "yellow")
        yield Text(f"  {warning['next_step']}")


def describe_drain(drain: Json) -> str:
    state = {
        "moving": "its traffic is being moved away",
        "safe": "it is drained, and safe to unplug",
        "blocked": f"do not unplug it: {drain['reason']}",
        "absent": "it has not connected since the controller started",
    }
    return f"{drain['kind']} {drain['name']}: {state[drain['state']]}"


def _surroundings(document: Json) -> Iterable[str]:
    for kind, verb in (("replaced", "replaces"), ("deleted", "deletes")):
        for name in document.get("stored", {}).get(kind, ()):
            yield f"a stored change {verb} the policy file's session {name}"
    yield from map(describe_drain, document.get("drains", ()))
    for router in document.get("routers", ()):
        names = ", ".join(router["addresses"]) or "not yet heard"
        yield f"router at {router['port']} ({names}); groups joined there: {len(router['joined'])}"
    for segment in document.get("segments", ()):
        blocked = f"; blocked: {', '.join(segment['blocked'])}" if segment["blocked"] else ""
        yield f"shared segment at {', '.join(segment['forwarding'])}{blocked}"
    for group in (g for g in document.get("plain_groups", ()) if g.get("rate_bps")):
        sent = format_rate(group["measured_bps"] or 0)
        yield f"plain group {group['group']}: measured {sent}; ports with members: {group['ports']}"
    for line_up in document.get("line_ups", ()):
        yield f"line-up {line_up['name']}: {line_up['open']} of {line_up['channels']} channels open"


def _over_time(measures: Json) -> str:
    rate = format_rate(float(f"{measures['mean_rate_bps']:.3g}"))
    return (
        f"over {measures['seconds']:.0f} s, the mean receiver got {rate} "
        f"and a quality of {measures['quality']:.0f}, lost {measures['loss']:.2%}, "
        f"and had no picture for {measures['no_picture_share']:.1%} of its time"
    )


def _common_bound(document: Json) -> str:
    bound_bps, share = document["common_bound_bps"], document["slowest_share_of_bound"]
    text = f"common bound {format_rate(inf if bound_bps is None else bound_bps)}"
    if share is not None:
        slowest = format_rate(document["slowest_bps"])
        text += f"; the slowest receiver has {slowest}, which is {share:.0%} of it"
    return text


def _session(session: Json) -> Iterable[RenderableType]:
    routing = session["routing"] + (" over several paths" if session.get("multipath") else "")
    scheme = session.get("scheme", PLANNED)
    routing += f", under the scheme {scheme}" * (scheme != PLANNED)
    yield Text.assemble(
        (session["name"], "bold"),
        f" from {session['source']}, routed by {routing}",
        ("" if session.get("on_air", True) else ": off air", "bold red"),
    )
    is_replicated = session["mode"] == "replicated"
    noun = "stream" if is_replicated else "layer"
    # Flows for single viewers are no layers, and have no groups.
    for number, layer in enumerate([] if scheme == UNICAST else session["layers"], 1):
        sent_bps = layer.get("measured_bps")
        yield Text(
            f"  {noun} {number}: {format_rate(layer['rate_bps'])} to {layer['group']}, "
            f"over {len(layer['links'])} links"
            + ("" if sent_bps is None else f"; measured {format_rate(sent_bps)}")
        )
    if "adaptive_group" in session:
        yield Text(f"  the stream that fits: {session['adaptive_group']}")
    receivers = session["receivers"]
    if receivers:
        measured = _measured_columns(receivers[0])
        has_quality = "curve" in session or session.get("utility") == "quality"
        columns = [
            "receiver",
            "isolated",
            "stream" if is_replicated else "layers",
            "planned",
            *(["quality"] if has_quality else []),
            *measured,
            "held back because",
        ]
        yield Text()
        yield table(
            columns,
            (_receiver(r, measured, has_quality, is_replicated) for r in receivers),
            left=(0, len(columns) - 1),
        )
        if "psnr_db" in receivers[0]:
            yield Text()
            yield table(["receiver", *_QUALITY_COLUMNS], map(_quality, receivers))
        if not session.get("on_air", True):
            yield Text(
                f"\nnothing is delivered of the {format_rate(session['planned_bps'])} planned"
            )
        elif not is_blind(scheme):  # whose plan has what is sent, and not what arrives
            yield Text()
            throughput = format_rate(session["throughput_bps"])
            yield Text(
                f"fairness {session['fairness']:.3f}, throughput {throughput}, "
                f"satisfaction {session['satisfaction'] or 0:.3f}, cost {session['cost']:.6g}"
            )
    else:
        yield Text("  no receivers")
    if session.get("cut_off"):
        yield Text(f"cut off: {', '.join(session['cut_off'])}", "yellow")
    for feed in session.get("routers", ()):
        yield Text(f"layers sent to the router at {feed['port']}: {len(feed['layers'])}")
    if "bound_bps" in session:
        relays = f"; relays at {', '.join(session['relays'])}" if session["relays"] else ""
        proof = ", proved optimal" if session["optimal"] else ""
        yield Text(
            f"bound {format_rate(session['bound_bps'])}, gap {session['gap']:.1%}{proof}{relays}"
        )
    for key, label in (
        ("unprotected", "no way around"),
        ("detours_short_of_room", "detours short of capacity"),
    ):
        if session.get(key):
            yield Text(f"{label}: {', '.join(session[key])}", "yellow")
    yield from (Text(f"note: {note}") for note in session["notes"])


def _measured_columns(receiver: Json) -> dict[str, str]:
    """Return the columns that the lab, a running controller or a plan has, each with its key."""
    if "lost" in receiver:
        return {
            "measured": "measured_bps",
            "lost": "lost",
            "repaired": "repaired",
            "twice": "duplicates",
        }
    columns = {"measured": "measured_bps", "delay": "delay_ms"}
    return {title: key for title, key in columns.items() if key in receiver}


def _receiver(
    receiver: Json, measured: Mapping[str, str], has_quality: bool, is_replicated: bool
) -> list[object]:
    def cell(key: str) -> object:
        if receiver[key] is None:
            return "-"
        if key.endswith("_bps"):
            return format_rate(receiver[key])
        return f"{receiver[key]:.3g} ms" if key.endswith("_ms") else receiver[key]

    layers = max(receiver["layer_numbers"], default="-") if is_replicated else receiver["layers"]
    quality = [f"{receiver['quality']:.0f}"] if has_quality else []
    planned = cell("isolated_bps"), layers, cell("rate_bps"), *quality
    return [receiver["host"], *planned, *map(cell, measured.values()), receiver["reason"] or ""]


def _quality(receiver: Json) -> list[object]:
    cells = ((receiver[key], form) for key, form in _QUALITY_COLUMNS.values())
    return [receiver["host"], *("-" if v is None else form.format(v) for v, form in cells)]
