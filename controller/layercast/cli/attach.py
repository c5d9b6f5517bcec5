"""The `layercast attach` command, which hands a bridge of this machine over to a controller."""

import signal
from argparse import ArgumentParser, Namespace

from layercast.cli import flags
from layercast.formats.value import Value

_OPENFLOW_PORT = 6653


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bridge", metavar="BRIDGE")
    add(
        "--controller",
        metavar="HOST[:PORT]",
        action="append",
        required=True,
        help=f"where it listens (default port {_OPENFLOW_PORT}); give this for each of a cluster",
    )
    add("--bfd", metavar="PORT,PORT", help="watch these links with BFD, as their far ends must too")
    flags.add_tls(parser, "controllers")


def run(arguments: Namespace) -> None:
    from layercast.app.attachment.bridge import attach

    listed = (
        item for text in arguments.controller for item in Value(text, "--controller").listed()
    )
    controllers = [_address(item) for item in listed]
    bfd_ports = [item.text() for item in flags.flag(arguments, "bfd").listed()]
    # The terminal may be connected through the bridge.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    attached = attach(arguments.bridge, controllers, flags.tls(arguments), bfd_ports)
    how = ", in-band" if attached.is_in_band else ""
    print(f"{arguments.bridge} is attached to {' and '.join(attached.targets)}{how}")


def _address(value: Value) -> tuple[str, int]:
    text = value.text()
    has_port = "]:" in text or text.count(":") == 1
    return flags.address(value) if has_port else (text.strip("[]"), _OPENFLOW_PORT)
