"""What the planner may know about a routing or partition method. It never goes by the name."""

import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from layercast.model.errors import InputError

F = TypeVar("F", bound=Callable)

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"

# The methods beside those in the tables: "routing", "partition" or "utility" -> name -> method
AddedMethods = Mapping[str, Mapping[str, Any]]


class Traits(NamedTuple):
    """The ways in which a method differs from an ordinary one."""

    is_coded: bool = False  # it routes coded flows, and builds trees only to fall back on
    follows_delay: bool = False  # its paths have the least delay, whatever their load and cost
    sees_each_receiver: bool = False  # receivers with equal rates must not be merged for it
    keeps_every_rate: bool = False  # its rates are neither dropped nor lowered where that is free
    is_optimal: bool = False  # it is no baseline, so the planner may improve on its rates
    is_users: bool = False  # a user's function, whose result is used as it is


ORDINARY = Traits()


def traits_of(method: object) -> Traits:
    return getattr(method, "traits", ORDINARY)


def with_traits(**flags: bool) -> Callable[[F], F]:
    """Return a decorator that gives a method's function these traits."""

    def decorate(function: F) -> F:
        vars(function)["traits"] = Traits(**flags)
        return function

    return decorate


class UsersFunction(NamedTuple):
    """A function that a user has written. Whatever goes wrong in it is an `InputError`."""

    kind: str  # "routing", "partition" or "utility"
    name: str
    function: Callable

    def error(self, cause: str) -> InputError:
        return InputError(f"the {self.kind} method '{self.name}' {cause}")

    def listed_result(self, expected: str, *arguments: object) -> list:
        """Call the function, and return the items of what it returns."""
        with self.blamed():
            result = self.function(*arguments)
            result = result.edges if hasattr(result, "is_directed") else result  # a graph
            if hasattr(result, "__iter__") and not isinstance(result, str | bytes):
                return list(result)
        raise self.error(f"returned {result!r:.60}, and not {expected}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report whatever fails within as a failure of the function, with its file and line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            outside = [frame for frame in frames if not frame.filename.startswith(_PACKAGE)]
            place = f" at {outside[0].filename}:{outside[0].lineno}" if outside else ""
            raise self.error(f"failed{place}: {type(error).__name__}: {error}") from error
