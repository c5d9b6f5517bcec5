"""What the log and the history record."""

from collections.abc import Callable, Mapping
from logging import INFO
from typing import Any, NamedTuple


class Happening(NamedTuple):
    """One entry of the history, before it is numbered and dated. docs/api.md lists the kinds."""

    kind: str
    text: str
    details: Mapping[str, Any] = {}  # the further keys of `status.Event`
    level: int = INFO


Record = Callable[[Happening], object]
