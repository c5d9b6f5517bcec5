"""The `layercast send` command, which sends a session's layers from a host."""

from argparse import ArgumentParser, Namespace
from typing import Any

from layercast.cli import on_host
from layercast.hosts.content import ByteSource, Source
from layercast.hosts.sender import Sender
from layercast.hosts.sockets import find_interface
from layercast.model.errors import InputError
from layercast.wire.video import DEFAULT_MAX_HEIGHT


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("session", metavar="SESSION")
    content = parser.add_mutually_exclusive_group()
    content.add_argument(
        "--video",
        metavar="FILE",
        nargs="?",
        const="generated",
        help="a file, a camera, a URL or - for standard input; without one, a generated picture",
    )
    content.add_argument(
        "--input",
        metavar="FILE",
        action="append",
        help="bytes for layer 1; again for layer 2; - for standard input",
    )
    parser.add_argument(
        "--max-height",
        type=int,
        default=DEFAULT_MAX_HEIGHT,
        metavar="PIXELS",
        help="of the video (default %(default)s)",
    )
    parser.add_argument(
        "--scalability",
        choices=("spatial", "temporal"),
        default="spatial",
        help="whether layers add resolution and quality (default), or only frames",
    )
    parser.add_argument(
        "--format",
        choices=("vp9", "mpegts"),
        default="vp9",
        help="for `layercast receive` (default), or H.264 and AAC for stock players",
    )
    parser.add_argument("--pad", action="store_true", help="fill each layer up to its rate")
    on_host.add_flags(parser)


def run(arguments: Namespace) -> None:
    seconds, fixed = on_host.seconds(arguments), on_host.fixed_announcement(arguments)
    source = _source(arguments)
    if fixed and source.is_plain:
        fixed = fixed._replace(replicated=True)
    sender = Sender(
        arguments.session, find_interface(arguments.interface), source, arguments.pad, fixed
    )
    try:
        on_host.run_agent(sender, seconds, lambda: _words(sender.summary()))
    finally:
        source.close()
    totals = sender.summary()
    on_host.conclude(sender, totals, _words(totals), arguments.json)


def _words(totals: dict[str, Any]) -> str:
    packets = sum(layer["packets"] for layer in totals["layers"])
    return f"sent {packets} packets on {len(totals['layers'])} layers"


def _source(arguments: Namespace) -> Source:
    is_spatial, is_transport = arguments.scalability == "spatial", arguments.format == "mpegts"
    if not arguments.video:
        if is_transport or not is_spatial:
            raise InputError("--format and --scalability need --video")
        return ByteSource(arguments.input) if arguments.input else Source()
    from layercast.hosts.video_source import VideoSettings, VideoSource

    if arguments.max_height < 1:
        raise InputError("--max-height: must be above 0")
    return VideoSource(
        VideoSettings(arguments.video, arguments.max_height, is_spatial, is_transport)
    )
