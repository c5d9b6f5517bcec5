"""The `layercast relay` command, which recodes coded layers on a host."""

from argparse import ArgumentParser, Namespace

from layercast.cli import on_host
from layercast.hosts.sockets import find_interface


def configure(parser: ArgumentParser) -> None:
    on_host.add_flags(parser, standalone=False)


def run(arguments: Namespace) -> None:
    from layercast.hosts.relay import Relay

    seconds = on_host.seconds(arguments)
    relay = Relay(find_interface(arguments.interface))

    def words() -> str:
        return "mixed {received} packets into {sent}".format(**relay.summary())

    on_host.run_agent(relay, seconds, words)
    on_host.conclude(relay, relay.summary(), words(), arguments.json)
