"""How long work says what it is doing, without knowing who shows that."""

from typing import Protocol


class Progress(Protocol):
    """Is told the present stage, and how many of its `total` steps are `done` if that is known."""

    def __call__(self, stage: str, done: int = 0, total: int = 0) -> None: ...


def unwatched(stage: str, done: int = 0, total: int = 0) -> None:
    """Take a report of progress that no one is to see."""
