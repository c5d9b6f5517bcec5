"""The `layercast status` command, which shows a running controller's status."""

import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from layercast.cli import client
from layercast.model.errors import InputError, LayercastError


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--watch", action="store_true", help="keep the picture fresh until Ctrl-C")
    client.add_flags(parser)


def run(arguments: Namespace) -> None:
    from rich.live import Live
    from rich.text import Text

    from layercast.cli.display import console, render_status, show_status

    if arguments.watch and arguments.json:
        raise InputError("--json prints one document; for a stream, read /api/v1/events")
    controller = client.Client(arguments)
    document = controller.get("status", "sessions")
    if not arguments.watch:
        show_status(document, arguments.json)
        return
    out, shown = console(), None
    with suppress(KeyboardInterrupt), Live(console=out, auto_refresh=False, transient=True) as live:
        while True:
            try:
                document = controller.get("status", "sessions") | {"counters": None}
                picture = render_status(document)
            except LayercastError as error:
                document, picture = {}, Text(str(error), "red")
            if out.is_terminal:
                live.update(picture, refresh=True)
            elif document != shown:
                out.print(picture)
            shown = document
            time.sleep(1)
