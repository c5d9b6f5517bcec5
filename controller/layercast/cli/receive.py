"""The `layercast receive` command, which subscribes to a session on a host."""

import io
import os
from argparse import ArgumentParser, Namespace
from functools import partial
from math import inf
from typing import Any

from layercast.cli import flags, on_host
from layercast.formats.value import Value
from layercast.hosts.adaptation.methods import adaptation_named
from layercast.hosts.adaptation.viewer import Adaptation
from layercast.hosts.content import open_output
from layercast.hosts.playback import Viewing
from layercast.hosts.receiver import Receiver
from layercast.hosts.sockets import find_interface
from layercast.model.errors import InputError
from layercast.model.schemes import RLM
from layercast.model.units import format_rate
from layercast.wire.agent import Hello


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("session", metavar="SESSION")
    add("--max-rate", metavar="R", default="unlimited", help="the most that this host can take")
    add("--max-layers", metavar="K", help="the most layers that it wants")
    add(
        "--no-measure",
        action="store_true",
        help="report only --max-rate, and ask for no packet trains",
    )
    add(
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="the video, or layer 1's bytes (again for layer 2); - for standard output",
    )
    add("--preview", metavar="FILE", help="keep the newest picture in this JPEG file")
    add("--zoom", metavar="N", default="1", help="preview only the middle N-th, unscaled")
    add(
        "--snapshot", metavar="FILE", help="write a JPEG at full size whenever this file is missing"
    )
    add("--log", metavar="FILE", help="write the totals four times a second, as lines of JSON")
    add("--seed", metavar="N", help="for the random choices of an adaptation such as rlm")
    flags.add_plugin(parser)
    on_host.add_flags(parser).add_argument(
        "--scheme", metavar="NAME", help="choose the layers by join experiments: rlm, or your own"
    )


def run(arguments: Namespace) -> None:
    seconds, fixed = on_host.seconds(arguments), on_host.fixed_announcement(arguments)
    if arguments.scheme:
        if not fixed:
            raise InputError("--scheme: with a controller, set the policy's `scheme` instead")
        fixed = fixed._replace(scheme=arguments.scheme, latency_s=0.0)
    rate_bps = Value(arguments.max_rate, "--max-rate").positive_rate()
    layers = (
        Value(arguments.max_layers, "--max-layers").whole(1, 255) if arguments.max_layers else 0
    )
    if arguments.json and "-" in arguments.output:
        raise InputError(
            "--json and --output - both need standard output; use --log for the totals"
        )
    for path in filter(None, (*arguments.output, arguments.preview, arguments.snapshot)):
        if path != "-" and (
            os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK)
        ):
            raise InputError(f"{path}: cannot be written")
    zoom = Value(arguments.zoom, "--zoom").whole(1, 16)
    output = next(iter(arguments.output), None)
    viewing = Viewing(output, arguments.preview, arguments.snapshot, zoom)
    viewing.load_codecs()
    receiver = Receiver(
        Hello("receive", arguments.session, 0.0 if rate_bps == inf else rate_bps, layers),
        find_interface(arguments.interface),
        measure=not arguments.no_measure,
        outputs=arguments.output,
        viewing=viewing,
        log=io.TextIOWrapper(open_output(arguments.log)) if arguments.log else None,
        fixed=fixed,
        adaptations=partial(_adaptation, arguments.plugin),
        seed=arguments.seed,
    )
    try:
        on_host.run_agent(receiver, seconds, lambda: _words(receiver.summary()))
    finally:
        receiver.finish()
    totals = receiver.summary()
    on_host.conclude(receiver, totals, _words(totals), arguments.json)


def _adaptation(plugin_files: list[str], scheme: str) -> Adaptation:
    if scheme == RLM:
        return adaptation_named(scheme, {})
    from layercast.experiments.plugins import Plugins  # which loads the whole planner

    return adaptation_named(scheme, Plugins(plugin_files).methods)


def _words(totals: dict[str, Any]) -> str:
    return (
        f"received {totals['packets']} packets at {format_rate(totals['measured_bps'])}; "
        f"{totals['lost']} lost, {totals['repaired']} repaired, {totals['duplicates']} twice"
    )
