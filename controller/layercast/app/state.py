"""The changes made through the REST API and the sessions' groups, and the file that keeps them."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from layercast.formats.document import parse_document
from layercast.formats.keys import MAX_CHANNELS, group_address
from layercast.formats.text import as_text
from layercast.formats.value import Value
from layercast.model.drain import Drain
from layercast.model.errors import InputError, LayercastError
from layercast.model.settings import MAX_LAYERS

FORMAT = 3
_KEYS_OF_FORMAT = {
    "1": ["sessions", "receivers"],
    "2": ["sessions", "receivers", "groups"],
    "3": ["sessions", "receivers", "groups", "drains"],
}


class GroupRange(NamedTuple):
    """The consecutive multicast groups of a session or a line-up."""

    first: str
    size: int
    per_channel: int  # 0 unless there are several channels

    def addresses(self) -> range:
        """Return the groups as numbers."""
        return range(first := int(ip_address(self.first)), first + self.size)


@dataclass(frozen=True)
class State:
    """What has been set through the REST API, and the groups that sessions have been given."""

    # Each session's keys by name. An empty value marks a deleted session of the policy file.
    sessions: Mapping[str, Value] = field(default_factory=dict)
    # The keys `static` and `max_rate`, by session and then by host.
    receivers: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)
    # The groups of all sessions by name, and of some that have ended.
    groups: Mapping[str, GroupRange] = field(default_factory=dict)
    drains: tuple[Drain, ...] = ()

    def text(self) -> str:
        """Return the content of the state file."""
        document: dict[str, Any] = {
            "format": FORMAT,
            "sessions": {name: keys.plain() for name, keys in self.sessions.items()},
            "receivers": {
                name: {host: keys.plain() for host, keys in hosts.items()}
                for name, hosts in self.receivers.items()
            },
            "groups": {name: groups._asdict() for name, groups in self.groups.items()},
            "drains": [
                {"name": name, "dpids": [f"{d:x}" for d in dpids], "ports": ports, "force": force}
                for name, dpids, ports, force in self.drains
            ],
        }
        return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def parse_state(text: str, name: str) -> State:
    """Read the content of a state file. Error messages call the file `name`."""
    try:
        json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}:{getattr(error, 'lineno', 1)}: damaged: not whole JSON") from None
    document = parse_document(text, name)
    version = document.mapping().get("format")
    if version is None or not (keys := _KEYS_OF_FORMAT.get(str(version.content))):
        raise (version or document).error(f"this release reads state of format 1 to {FORMAT} only")
    fields = document.fields(["format", *keys], keys)
    parts = {key: fields[key].mapping() for key in keys if key != "drains"}
    return State(
        parts["sessions"],
        {session: hosts.mapping() for session, hosts in parts["receivers"].items()},
        {session: _group_range(value) for session, value in parts.get("groups", {}).items()},
        tuple(map(_drain, fields["drains"].items() if "drains" in fields else ())),
    )


def _drain(value: Value) -> Drain:
    keys = "name", "dpids", "ports", "force"
    fields = value.fields(keys, keys)
    dpids = tuple(dpid.parsed(partial(int, base=16)) for dpid in fields["dpids"].items())
    ports = tuple(port.whole(1, 2**32 - 1) for port in fields["ports"].items())
    if (len(dpids), len(ports)) not in ((1, 0), (2, 2)):
        raise value.error("expected one switch, or two with a port of each")
    return Drain(fields["name"].text(), dpids, ports, fields["force"].boolean())


def _group_range(value: Value) -> GroupRange:
    fields = value.fields(GroupRange._fields, GroupRange._fields)
    return GroupRange(
        group_address(fields["first"]),
        fields["size"].whole(1, MAX_CHANNELS * MAX_LAYERS),
        fields["per_channel"].whole(0, MAX_LAYERS),
    )


def default_folder(policy: str | None, listen: tuple[str, int]) -> Path:
    """Return the folder for the state of a controller with this policy and this address."""
    # A link is not followed, since it may be pointed to the next version of the same policy.
    name = os.path.abspath(policy) if policy and os.path.isfile(policy) else policy or "no-policy"
    digest = sha256(ascii((name, *listen)).encode()).hexdigest()[:12]
    return _state_home() / f"{Path(name).stem[:40]}-{listen[1]}-{digest}"


def _state_home() -> Path:
    if services := os.environ.get("STATE_DIRECTORY"):
        return Path(services.partition(":")[0])  # systemd may list several
    users = os.environ.get("XDG_STATE_HOME", ""), os.path.expanduser("~/.local/state")
    return Path(next(filter(os.path.isabs, users), "/var/lib"), "layercast")


class Store(Protocol):
    """A place that keeps the state: a folder, or etcd in a cluster."""

    place: str

    @property
    def is_standby(self) -> bool:
        """Whether it is another controller's turn to write."""

    def load(self) -> State: ...

    def save(self, state: State) -> None: ...


class FolderStore:
    """Keeps the state in `state.json`, and never overwrites a file that it has not read."""

    is_standby = False

    def __init__(self, folder: str | Path) -> None:
        self._path = Path(folder, "state.json").absolute()
        self.place = str(self._path)
        self._seen: bytes | None = None  # the content that was last read or written

    def load(self) -> State:
        try:
            data = self._path.read_bytes()
        except OSError as error:
            if isinstance(error, FileNotFoundError) or not os.path.isdir(self._path.parent):
                return State()
            raise InputError(f"{self._path}: {error.strerror}") from None
        try:
            state = parse_state(as_text(data, self.place), self.place)
        except InputError as error:
            raise InputError(
                f"{error}. The file is left as it is: repair it, or move it away"
            ) from None
        self._seen = data
        return state

    def save(self, state: State) -> None:
        """Write the state atomically: a kill at any moment leaves the old file or the new one."""
        draft, data = self._path.with_suffix(".new"), state.text().encode()
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            if self._path.exists() and self._path.read_bytes() != self._seen:
                raise LayercastError(
                    f"{self._path} was changed by something else, and is left as it is"
                )
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._seen = data
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            raise LayercastError(f"cannot write {self._path}: {error.strerror}") from None
