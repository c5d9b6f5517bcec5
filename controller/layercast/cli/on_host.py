"""The flags and the final summary that `send`, `receive` and `relay` share."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from ipaddress import ip_address
from math import inf
from typing import Any

from layercast.cli.progress import ProgressLine
from layercast.formats.value import Value
from layercast.hosts.agent import Agent
from layercast.model.errors import InputError, LayercastError
from layercast.model.settings import DATA_PORT, LATENCY_S
from layercast.wire.agent import Announcement, LayerOffer

REPAIR_SHARE = 0.3  # of each layer's rate, where no controller plans it


def add_flags(parser: ArgumentParser, standalone: bool = True) -> Any:
    """Add the flags, and return the group of those that apply without a controller."""
    parser.add_argument("--interface", help="default: the one that multicast is routed to")
    parser.add_argument("--seconds", metavar="N", help="stop after this long (default: at Ctrl-C)")
    parser.add_argument("--json", action="store_true", help="print the totals as JSON")
    group = parser.add_argument_group("without a controller")
    if standalone:
        group.add_argument("--group", help="layer 1's address")
        group.add_argument("--layer-rates", metavar="R,R", help="each layer's own rate")
        group.add_argument("--port", default=str(DATA_PORT), help="default %(default)s")
        group.add_argument(
            "--latency", metavar="T", help="the longest wait for repair (default 250ms); 0 for none"
        )
    return group


def fixed_announcement(arguments: Namespace) -> Announcement | None:
    if not arguments.group and not arguments.layer_rates:
        if arguments.latency:
            raise InputError("--latency: with a controller, set the session's `latency` instead")
        return None
    if not arguments.group or not arguments.layer_rates:
        raise InputError("without a controller, give both --group and --layer-rates")
    from layercast.formats.keys import group_address, latency, layer_rates

    first = ip_address(group_address(Value(arguments.group, "--group")))
    rates = layer_rates(Value(arguments.layer_rates, "--layer-rates"))
    offers = tuple(LayerOffer(str(first + index), rate) for index, rate in enumerate(rates))
    port = Value(arguments.port, "--port").whole(1, 65535)
    latency_s = latency(Value(arguments.latency, "--latency")) if arguments.latency else LATENCY_S
    return Announcement(
        arguments.session,
        port,
        offers,
        granted=tuple(range(len(rates))),
        max_layers=len(rates),
        latency_s=latency_s,
        repair_bps=tuple(REPAIR_SHARE * rate_bps for rate_bps in rates if latency_s),
    )


def seconds(arguments: Namespace) -> float:
    return Value(arguments.seconds, "--seconds").positive() if arguments.seconds else inf


def run_agent(agent: Agent, duration_s: float, words: Callable[[], str]) -> None:
    """Run the agent. On a terminal, its totals are shown as they grow."""
    if not sys.stderr.isatty():
        agent.run(duration_s)
        return
    with ProgressLine(lambda: words() if agent.announcement else agent.waiting_for()):
        agent.run(duration_s)


def conclude(agent: Agent, totals: dict[str, Any], words: str, as_json: bool) -> None:
    if agent.announcement is None:
        raise (InputError if agent.error else LayercastError)(agent.waiting_for())
    print(json.dumps(totals) if as_json else words, file=sys.stdout if as_json else sys.stderr)
