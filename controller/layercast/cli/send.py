"""The `layercast send` command, which sends a session's layers from a host."""

from argparse import ArgumentParser, Namespace

from layercast.cli import on_host
from layercast.hosts.content import ByteSource, Source
from layercast.hosts.sender import Sender
from layercast.hosts.sockets import find_interface


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("session", metavar="SESSION")
    content = parser.add_mutually_exclusive_group()
    content.add_argument(
        "--video", metavar="FILE", nargs="?", const="generated", help="a video, or a generated one"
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
        default=360,
        metavar="PIXELS",
        help="of the video (default %(default)s)",
    )
    parser.add_argument("--pad", action="store_true", help="fill each layer up to its rate")
    on_host.add_flags(parser)


def run(arguments: Namespace) -> None:
    seconds, fixed = on_host.seconds(arguments), on_host.fixed_announcement(arguments)
    source = ByteSource(arguments.input) if arguments.input else Source()
    if arguments.video:
        from layercast.hosts.video import VideoSource

        source = VideoSource(arguments.video, arguments.max_height)
    sender = Sender(
        arguments.session, find_interface(arguments.interface), source, arguments.pad, fixed
    )
    try:
        sender.run(seconds)
    finally:
        source.close()
    totals = sender.summary()
    words = (
        f"sent {sum(layer['packets'] for layer in totals['layers'])} "
        f"packets on {len(totals['layers'])} layers"
    )
    on_host.conclude(sender, totals, words, arguments.json)
