"""The changes made through the REST API, and the state file that keeps them across restarts."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from layercast.formats.document import parse_document
from layercast.formats.text import read_text
from layercast.formats.value import Value
from layercast.model.errors import InputError, LayercastError

FORMAT = 1


@dataclass(frozen=True)
class State:
    """The sessions and receiver overrides that have been set through the REST API."""

    # Each session's keys by name. An empty value marks a deleted session of the policy file.
    sessions: Mapping[str, Value] = field(default_factory=dict)
    # The keys `static` and `max_rate`, by session and then by host.
    receivers: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)

    def text(self) -> str:
        """Return the content of the state file."""
        document: dict[str, Any] = {
            "format": FORMAT,
            "sessions": {name: keys.plain() for name, keys in self.sessions.items()},
            "receivers": {
                name: {host: keys.plain() for host, keys in hosts.items()}
                for name, hosts in self.receivers.items()
            },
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
    if version is None or version.content != str(FORMAT):
        raise (version or document).error(f"this release reads state of format {FORMAT} only")
    fields = document.fields(["format", "sessions", "receivers"], ["sessions", "receivers"])
    receivers = {
        session: hosts.mapping() for session, hosts in fields["receivers"].mapping().items()
    }
    return State(fields["sessions"].mapping(), receivers)


class Store(Protocol):
    """A place that keeps the state: a folder, or etcd in a cluster."""

    def load(self) -> State: ...

    def save(self, state: State) -> None: ...


class FolderStore:
    """Keeps the state in `state.json`, and never overwrites a file that it has not read."""

    def __init__(self, folder: str | Path) -> None:
        self._path = Path(folder, "state.json")
        self._seen: bytes | None = None  # the content that was last read or written
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold the state: {error.strerror}") from None

    def load(self) -> State:
        if not self._path.exists():
            return State()
        try:
            state = parse_state(read_text(self._path), str(self._path))
        except InputError as error:
            raise InputError(
                f"{error}. The file is left as it is: repair it, or move it away"
            ) from None
        self._seen = self._path.read_bytes()
        return state

    def save(self, state: State) -> None:
        """Write the state atomically: a kill at any moment leaves the old file or the new one."""
        draft, data = self._path.with_suffix(".new"), state.text().encode()
        try:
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
