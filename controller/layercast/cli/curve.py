"""The `layercast curve` command, which measures a clip's quality at each rate."""

import json
from argparse import ArgumentParser, Namespace

from layercast.cli.progress import working
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.units import format_rate
from layercast.wire.video import DEFAULT_MAX_HEIGHT

SECONDS = 6


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a video")
    add(
        "--seconds",
        metavar="N",
        default=str(SECONDS),
        help="to score at each rate (default %(default)s)",
    )
    add(
        "--max-height",
        metavar="PIXELS",
        default=str(DEFAULT_MAX_HEIGHT),
        help="as for `layercast send` (default %(default)s)",
    )
    add("--json", action="store_true", help="print the curve as a policy's JSON has it")


def run(arguments: Namespace) -> None:
    seconds = Value(arguments.seconds, "--seconds").positive()
    max_height = Value(arguments.max_height, "--max-height").whole(1, 2**16)
    from layercast.cli.display import console, table
    from layercast.hosts.video.inputs import is_live
    from layercast.hosts.video.trial import measured_curve

    if is_live(arguments.file):
        raise InputError(f"{arguments.file}: a curve needs a file, which can be read many times")
    with working("reading the video") as progress:
        curve = measured_curve(arguments.file, seconds, max_height, progress)
    listed = {f"{rate_bps / 1e3:.0f}k": score for rate_bps, score in curve.points}
    if arguments.json:
        print(json.dumps({"curve": listed}))
        return
    rows = ((format_rate(rate_bps), f"{score:.1f}") for rate_bps, score in curve.points)
    console().print(table(["rate", "VMAF"], rows, left=()))
    floor, useful = map(format_rate, (curve.floor_bps, curve.useful_bps))
    print(f"\nIt needs at least {floor}, and can use up to {useful}. For a session of a policy:\n")
    print(f"    curve: {{{', '.join(f'{rate}: {score:g}' for rate, score in listed.items())}}}")
