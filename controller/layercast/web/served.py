"""What the HTTP server needs of a controller, be that real or simulated."""

from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeVar

from layercast.app.history import History
from layercast.app.settings import Settings
from layercast.control.controller import Controller
from layercast.model.pace import Pace
from layercast.model.status import Status

T = TypeVar("T")


class Served(Protocol):
    """`app.runtime.Runtime` explains these, and any thread may use them."""

    settings: Settings
    history: History
    paced: Pace
    report_seconds: deque[float]

    @property
    def revision(self) -> object: ...

    def call(self, action: Callable[[], T]) -> T: ...

    def status(self) -> Status: ...

    def consult(self, question: Callable[[Controller], T]) -> T: ...

    def changing_settings(self) -> AbstractContextManager[None]: ...


class LabLink(NamedTuple):
    """The way to the lab or the simulation around a controller."""

    ask: Callable[[dict[str, Any]], Any]  # for an `event`, or else for the receivers' measurements
    is_simulated: bool = False
