"""The `layercast` command. Each subcommand is a module with `configure` and `run`.

Only the chosen subcommand is imported, and it imports heavy libraries only once it runs.
"""

import argparse
import os
import sys
from importlib import import_module

from layercast import __version__
from layercast.model.errors import InputError, LayercastError

COMMANDS = {
    "demo": "run the lab on a shipped network, with shipped events",
    "lab": "stream over Mininet and Open vSwitch, and measure what arrives",
    "simulate": "run the real controller among model switches, anywhere and quickly",
    "run": "run the controller",
    "attach": "hand a bridge of this machine over to a controller",
    "detach": "give a bridge back as it was before it was attached",
    "status": "show what a running controller is doing",
    "session": "list, show, set or end a running controller's sessions, or limit a viewer",
    "drain": "move all traffic off a link or a switch, so that it can be unplugged",
    "plan": "plan a network offline",
    "partition": "choose layer rates for an audience's bandwidths",
    "compare": "compare methods over topologies, settings and seeds",
    "curve": "measure a video's quality at each rate",
    "check": "check topology, policy and events files",
    "send": "send a session's layers from this host",
    "receive": "receive a session on this host",
    "relay": "recode for coded sessions on this host",
}


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand. This is the one place that turns an error into a message and a status."""
    argv = sys.argv[1:] if argv is None else argv
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only cost memory here
    parser = argparse.ArgumentParser(
        prog="layercast", description="An SDN controller for layered multicast."
    )
    parser.add_argument("--version", action="version", version=f"layercast {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if argv[:1] == [name]:
            command = import_module(f"layercast.cli.{name}")
            command.configure(subparser)
    arguments = parser.parse_args(argv or ["--help"])
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return command.run(arguments) or 0
    except LayercastError as error:
        print(f"layercast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("layercast: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # whoever was reading has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
