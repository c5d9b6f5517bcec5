"""The steps of `layercast attach` and `layercast detach`."""

import json
import socket
import ssl
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from layercast.app import reserved_ports
from layercast.app.attachment import snapshot
from layercast.app.attachment.snapshot import Snapshot
from layercast.app.attachment.tools import (
    Command,
    assignments,
    ip,
    ofctl,
    references,
    text_of,
    vsctl,
)
from layercast.app.tls import Tls
from layercast.formats.text import suggestion
from layercast.model.errors import InputError, LayercastError
from layercast.openflow.entries import OWN_COOKIE, OWN_MASK

CONNECT_S = 5.0
HEAD_START_S = 1.2  # The controller reads the database meanwhile, while the bridge still forwards.
TAKEOVER_S = 15.0
BFD = "bfd:enable=true", "bfd:min_tx=100", "bfd:min_rx=100"

_ROOT = "open_vswitch", "."
_OUR_MANAGER = "external_ids:layercast"
_SSL_COLUMNS = "private_key", "certificate", "ca_cert", "bootstrap_ca_cert"
_RETRYING = "max_backoff=1000"


class Attached(NamedTuple):
    """How a bridge has been connected."""

    targets: list[str]
    is_in_band: bool  # The machine reaches a controller through the bridge itself.


def attach(
    bridge: str, controllers: Sequence[tuple[str, int]], tls: Tls | None, bfd_ports: Sequence[str]
) -> Attached:
    """Hand a bridge to these controllers. If none takes it over, it is left as it was."""
    interfaces = _interfaces(bridge)
    for name in (name for name in bfd_ports if name not in interfaces):
        raise InputError(f"--bfd: {bridge} has no interface '{name}'{suggestion(name, interfaces)}")
    peers = list(dict.fromkeys(_reach(address, tls) for address in controllers))
    devices = {ip("route", "get", host)[0]["dev"] for host, _ in peers} & {bridge, *interfaces}
    if devices and any(":" in host for host, _ in peers):
        raise LayercastError(
            f"the controller is reached through {bridge}, and for that Open vSwitch needs IPv4"
        )
    targets = [_target(peer, tls) for peer in peers]
    before, stored = Snapshot.take(bridge, bfd_ports), Snapshot.stored(bridge)
    ssl_before, had_entries = _restoring_ssl(), _has_our_entries(bridge)
    handing_over = [
        (stored.with_bfd_of(before) if stored else before).storing(bridge),
        *_connecting(bridge, targets, is_in_band=bool(devices)),
        *(command for device in devices for command in _for_in_band(bridge, device)),
        *(["set", "interface", name, *BFD] for name in bfd_ports),
    ]
    try:
        if preparing := [*_managing(targets), *(_using_tls(tls, ssl_before) if tls else ())]:
            vsctl(*preparing)
            time.sleep(HEAD_START_S)
        vsctl(*handing_over)
        _await_takeover(bridge, had_entries)
    except BaseException:
        before.restore(
            bridge, stored.storing(bridge) if stored else _forgetting(bridge), *ssl_before
        )
        raise
    finally:
        _tidy_up()
    return Attached(targets, bool(devices))


def detach(bridge: str) -> None:
    """Give a bridge back as it was before it was first attached."""
    _interfaces(bridge)
    if (stored := Snapshot.stored(bridge)) is None:
        raise InputError(f"{bridge} was not handed over by `layercast attach`")
    stored.restore(bridge, _forgetting(bridge))
    for port in vsctl(["list-ports", bridge]):
        if own := text_of("port", port, f"external_ids:{reserved_ports.KEY}"):
            columns = (f"{column}={json.dumps(value)}" for column, value in json.loads(own).items())
            forgetting = ["remove", "port", port, "external_ids", reserved_ports.KEY]
            vsctl(["set", "port", port, *columns], forgetting)
    _tidy_up()


def _interfaces(bridge: str) -> list[str]:
    if bridge not in (bridges := vsctl(["list-br"])):
        raise InputError(f"this machine has no bridge '{bridge}'{suggestion(bridge, bridges)}")
    return vsctl(["list-ifaces", bridge])


def _reach(address: tuple[str, int], tls: Tls | None) -> tuple[str, int]:
    """Make sure that a controller answers as it would a database, and return its IP and port."""
    context, name = tls and tls.context(ssl.PROTOCOL_TLS_CLIENT), "{}:{}".format(*address)
    try:
        with socket.create_connection(address, CONNECT_S) as plain:
            peer = plain.getpeername()[:2]
            with context.wrap_socket(plain) if context else plain as sock:
                sock.sendall(json.dumps({"method": "echo", "params": [], "id": 0}).encode())
                answer = sock.recv(4096)
    except OSError as error:
        cause = getattr(error, "reason", None) or error.strerror or error
        raise LayercastError(
            f"no controller answers at {name} ({cause}); nothing is changed"
        ) from None
    if b'"get_schema"' not in answer:
        raise LayercastError(
            f"what answers at {name} is no Layercast controller, or differs in its use of TLS; "
            "nothing is changed"
        )
    return peer


def _target(peer: tuple[str, int], tls: Tls | None) -> str:
    host, port = peer
    return f"{'ssl' if tls else 'tcp'}:{f'[{host}]' if ':' in host else host}:{port}"


def _managing(targets: Sequence[str]) -> Iterator[Command]:
    """Yield the commands that connect the database to each target that it does not have yet."""
    managed = {text_of("manager", row, "target") for row in references(*_ROOT, "manager_options")}
    for k, target in enumerate(target for target in targets if target not in managed):
        # An in-band manager would affect every bridge. The bridge's own mode covers this one.
        columns = f'target="{target}"', "connection_mode=out-of-band", f"{_OUR_MANAGER}=true"
        yield [f"--id=@manager{k}", "create", "manager", *columns, _RETRYING]
        yield ["add", *_ROOT, "manager_options", f"@manager{k}"]


def _connecting(bridge: str, targets: Sequence[str], is_in_band: bool) -> Iterator[Command]:
    mode = f"connection_mode={'in-band' if is_in_band else 'out-of-band'}"
    rows = [f"@controller{k}" for k in range(len(targets))]
    for row, target in zip(rows, targets, strict=True):
        yield [f"--id={row}", "create", "controller", f'target="{target}"', mode, _RETRYING]
    yield ["set", "bridge", bridge, f"controller=[{','.join(rows)}]"]
    yield ["set", "bridge", bridge, "protocols=OpenFlow13", "fail_mode=secure"]


def _for_in_band(bridge: str, device: str) -> Iterator[Command]:
    """Yield the commands that let this device reach the controller while the tables are empty."""
    yield ["remove", "bridge", bridge, "other_config", "disable-in-band"]
    if device == bridge:
        return
    # In-band control passes only the ARP of the bridge's own MAC address.
    if any(
        address["scope"] == "global" for address in ip("address", "show", bridge)[0]["addr_info"]
    ):
        raise LayercastError(
            f"the controller is reached through {device}, which Open vSwitch can keep in contact "
            f"only if {bridge} itself has no address; nothing is changed"
        )
    mac, dpid = ip("link", "show", device)[0]["address"], text_of("bridge", bridge, "datapath_id")
    yield [
        "set",
        "bridge",
        bridge,
        f'other_config:hwaddr="{mac}"',
        f'other_config:datapath-id="{dpid}"',
    ]


def _using_tls(tls: Tls, restoring: list[Command]) -> Iterator[Command]:
    """Yield the commands that set the files, which all of a machine's bridges share."""
    if not text_of(*_ROOT, f"external_ids:{snapshot.KEY}"):
        yield ["set", *_ROOT, f"external_ids:{snapshot.KEY}={json.dumps(json.dumps(restoring))}"]
    yield ["set-ssl", tls.key, tls.certificate, tls.authority]


def _restoring_ssl() -> list[Command]:
    for row in references(*_ROOT, "ssl"):
        creating = ["--id=@ssl", "create", "ssl", *assignments("ssl", row, _SSL_COLUMNS)]
        return [creating, ["set", *_ROOT, "ssl=@ssl"]]
    return [["del-ssl"]]


def _forgetting(bridge: str) -> Command:
    return ["remove", "bridge", bridge, "external_ids", snapshot.KEY]


def _has_our_entries(bridge: str) -> bool:
    return bool(ofctl("--no-stats", "dump-flows", bridge, f"cookie={OWN_COOKIE:#x}/{OWN_MASK:#x}"))


def _await_takeover(bridge: str, had_entries: bool) -> None:
    """Wait for a controller's entries. The database shows a connection only seconds later."""
    deadline = time.monotonic() + TAKEOVER_S
    while time.monotonic() < deadline:
        rows = references("bridge", bridge, "controller") if had_entries else []
        is_connected = any(text_of("controller", row, "is_connected") == "true" for row in rows)
        if (is_connected or not had_entries) and _has_our_entries(bridge):
            return
        time.sleep(0.1)
    raise LayercastError(
        f"no controller has taken {bridge} over within {TAKEOVER_S:g} s, so it is back as it was; "
        "see the controller's warnings, and the log of ovs-vswitchd"
    )


def _tidy_up() -> None:
    """Undo what was set for the whole machine, as far as no attached bridge needs it any more."""
    attached = [
        b for b in vsctl(["list-br"]) if text_of("bridge", b, f"external_ids:{snapshot.KEY}")
    ]
    needed = {target for bridge in attached for target in vsctl(["get-controller", bridge])}
    for row in references(*_ROOT, "manager_options"):
        if (
            text_of("manager", row, _OUR_MANAGER)
            and text_of("manager", row, "target") not in needed
        ):
            vsctl(["remove", *_ROOT, "manager_options", row])
    restoring = text_of(*_ROOT, f"external_ids:{snapshot.KEY}")
    if restoring and not any(target.startswith("ssl:") for target in needed):
        vsctl(*json.loads(restoring), ["remove", *_ROOT, "external_ids", snapshot.KEY])
