"""How a bridge was before it was attached. That is kept in the bridge's own row of the database."""

import base64
import json
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from layercast.app.attachment.tools import Command, assignments, ofctl, references, text_of, vsctl
from layercast.model.errors import LayercastError

KEY = "layercast-before"  # in external_ids

_CONTROLLER_COLUMNS = [
    "target",
    "connection_mode",
    "max_backoff",
    "inactivity_probe",
    "controller_rate_limit",
    "controller_burst_limit",
    "enable_async_messages",
    "other_config",
    "external_ids",
]
_OTHER_CONFIG = "disable-in-band", "hwaddr", "datapath-id"


@dataclass(frozen=True)
class Snapshot:
    """The commands that restore a bridge's settings, and its entries as `ovs-ofctl` lists them."""

    settings: list[Command]
    bfd: dict[str, list[str]]  # by interface
    meters: list[str]
    groups: str
    flows: str

    @classmethod
    def take(cls, bridge: str, bfd_interfaces: Iterable[str]) -> "Snapshot":
        meters: list[str] = []
        with suppress(LayercastError):  # A bridge that speaks only older versions has none.
            meters = re.findall(r"^meter=.*(?:\n+type=.*)*", ofctl("dump-meters", bridge), re.M)
        return cls(
            _settings(bridge),
            {name: assignments("interface", name, ["bfd"]) for name in bfd_interfaces},
            [" ".join(meter.split()) for meter in meters],
            "\n".join(re.findall(r"group_id=.*", ofctl("dump-groups", bridge))),
            ofctl("--no-stats", "--no-names", "dump-flows", bridge),
        )

    @classmethod
    def stored(cls, bridge: str) -> "Snapshot | None":
        text = text_of("bridge", bridge, f"external_ids:{KEY}")
        return cls(**json.loads(zlib.decompress(base64.b64decode(text)))) if text else None

    def storing(self, bridge: str) -> Command:
        text = base64.b64encode(zlib.compress(json.dumps(asdict(self)).encode())).decode()
        return ["set", "bridge", bridge, f'external_ids:{KEY}="{text}"']

    def with_bfd_of(self, later: "Snapshot") -> "Snapshot":
        """Return this snapshot with the interfaces that only a later attachment has changed."""
        return replace(self, bfd=later.bfd | self.bfd)

    def restore(self, bridge: str, *others: Command) -> None:
        """Give the bridge its settings and entries back. The other commands go with the first."""
        bfd = (["--if-exists", "set", "interface", name, *was] for name, was in self.bfd.items())
        vsctl(*self.settings, *bfd, *others)
        ofctl("del-groups", bridge)
        with suppress(LayercastError):
            ofctl("del-meters", bridge)
        for meter in self.meters:
            ofctl("add-meter", bridge, meter)
        ofctl("add-groups", bridge, "-", script=self.groups)
        ofctl("replace-flows", bridge, "-", script=self.flows)


def _settings(bridge: str) -> list[Command]:
    commands: list[Command] = [
        [
            f"--id=@was{k}",
            "create",
            "controller",
            *assignments("controller", row, _CONTROLLER_COLUMNS),
        ]
        for k, row in enumerate(references("bridge", bridge, "controller"))
    ]
    controllers = ",".join(f"@was{k}" for k in range(len(commands)))
    own = assignments("bridge", bridge, ["protocols", "fail_mode"])
    commands.append(["set", "bridge", bridge, f"controller=[{controllers}]", *own])
    for key in _OTHER_CONFIG:
        commands.append(["remove", "bridge", bridge, "other_config", key])
        if value := text_of("bridge", bridge, f"other_config:{key}"):
            commands.append(["set", "bridge", bridge, f"other_config:{key}={json.dumps(value)}"])
    return commands
