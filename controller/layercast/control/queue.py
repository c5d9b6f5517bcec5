"""The one queue through which the subjects of the controller tell each other of changes."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from layercast.control.changes import Change, Observation

C = TypeVar("C", bound=Change)

_OBSERVATIONS = frozenset(get_args(Observation))


class ChangeQueue:
    """Holds the changes that have been posted, until `deliver` gives each to its handlers."""

    def __init__(self) -> None:
        self.revision = 0  # grows whenever the status may have changed
        self._waiting: list[Change] = []
        self._handlers: dict[type, list[Callable[[Any], object]]] = defaultdict(list)
        self.post = self._waiting.append

    def on(self, kind: type[C], handler: Callable[[C], object]) -> None:
        """Have the handler called with every change of this kind, after the earlier handlers."""
        self._handlers[kind].append(handler)

    def deliver(self) -> None:
        """Deliver each waiting change, and right after it the changes that it has caused."""
        if not self._waiting:
            return
        waiting = self._waiting.copy()
        self._waiting.clear()
        for change in waiting:
            self.revision += type(change) not in _OBSERVATIONS
            for handler in self._handlers[type(change)]:
                handler(change)
            if self._waiting:
                self.deliver()
