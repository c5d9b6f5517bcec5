"""The `layercast drain` command, which moves all traffic off a link or a switch."""

import time
from argparse import ArgumentParser, Namespace
from typing import Any

from layercast.cli import client, flags
from layercast.cli.client import Client, route
from layercast.model.errors import InputError, LayercastError

POLL_S = 0.25


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    meaning = "a link's id such as s1-s2, or a switch's name or datapath id; without one, list them"
    add("name", metavar="LINK|SWITCH", nargs="?", help=meaning)
    add("--undo", action="store_true", help="let traffic use it again")
    add("--force", action="store_true", help="go ahead even if a viewer then gets nothing")
    add("--wait", metavar="TIME", default="60s", help="for the traffic to leave (default 60s)")
    client.add_flags(parser)


def run(arguments: Namespace) -> int:
    """Return 0 only if it is safe to unplug, or if nothing was to be drained."""
    from layercast.cli.display import describe_drain, print_json

    controller, name = Client(arguments), arguments.name
    if not name and (arguments.undo or arguments.force):
        raise InputError("name the link or the switch")
    if name and not arguments.undo:
        drain = _drain(controller, arguments)
        hint = f"\nthe drain stays until `layercast drain --undo {drain['name']}`"
        print_json(drain) if arguments.json else print(describe_drain(drain) + hint)
        return 0 if drain["state"] == "safe" else 1
    if name:
        controller.send("DELETE", route("drains", name))
    listed = controller.get("drains", "drains")
    if arguments.json:
        print_json(listed)
    elif name:
        print(f"{name} may carry traffic again")
    else:
        print("\n".join(map(describe_drain, listed["drains"])) or "nothing is drained")
    return 0


def _drain(controller: Client, arguments: Namespace) -> dict[str, Any]:
    """Start the drain, and return its state once the traffic has left or the wait is over."""
    from layercast.cli.progress import working

    give_up_at = time.monotonic() + flags.flag(arguments, "wait").time()
    drain = controller.send("PUT", route("drains", arguments.name), {"force": arguments.force})
    with working("waiting for the traffic to leave"):
        while drain["state"] == "moving" and time.monotonic() < give_up_at:
            time.sleep(POLL_S)
            by_name = {d["name"]: d for d in controller.get("drains", "drains")["drains"]}
            if drain["name"] not in by_name:
                raise LayercastError(f"the drain of {drain['name']} has been undone meanwhile")
            drain = by_name[drain["name"]]
    return drain
