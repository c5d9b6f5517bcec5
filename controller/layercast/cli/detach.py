"""The `layercast detach` command, which gives a bridge back as it was before `attach`."""

import signal
from argparse import ArgumentParser, Namespace


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("bridge", metavar="BRIDGE")


def run(arguments: Namespace) -> None:
    from layercast.app.attachment.bridge import detach

    # The terminal may be connected through the bridge.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    detach(arguments.bridge)
    print(f"{arguments.bridge} is back as it was")
