"""Values that remember where they came from, so that an error can name the place."""

import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from layercast.formats.quantities import parse_number, parse_rate, parse_time
from layercast.formats.text import suggestion
from layercast.model.errors import InputError

T = TypeVar("T")

MAX_DEPTH = 50


def is_collection(data: Any) -> bool:
    """Return whether Python data stands for a list, as a tuple, a range or an array does."""
    if hasattr(data, "ndim"):
        return data.ndim > 0
    return isinstance(data, Collection) and not isinstance(data, str | bytes | Mapping)


@dataclass(frozen=True, slots=True)
class Value:
    """A scalar, list or mapping from a file, flag or request.

    Scalars stay text until their key gives them a type, so a host may be called `no` or `010`.
    """

    content: "str | list[Value] | dict[str, Value] | None"
    place: str
    key: str = ""

    @classmethod
    def of(cls, data: Any, place: str, key: str = "", depth: int = 0) -> "Value":
        """Wrap Python data, which may hold numpy's numbers and arrays."""
        if depth > MAX_DEPTH:
            raise InputError(f"{place}: nested more than {MAX_DEPTH} deep")
        if isinstance(data, Mapping):
            pairs = {str(k): cls.of(v, place, str(k), depth + 1) for k, v in data.items()}
            return cls(pairs, place, key)
        if is_collection(data):
            items = sorted(data, key=str) if isinstance(data, set | frozenset) else data
            return cls([cls.of(item, place, key, depth + 1) for item in items], place, key)
        return cls(None if data is None else str(data), place, key)

    def plain(self) -> Any:
        if isinstance(self.content, dict):
            return {key: value.plain() for key, value in self.content.items()}
        if isinstance(self.content, list):
            return [item.plain() for item in self.content]
        return self.content

    def typed(self) -> Any:
        """Return the plain data, with numbers and truth values as JSON has them."""
        if isinstance(self.content, dict):
            return {key: value.typed() for key, value in self.content.items()}
        if isinstance(self.content, list):
            return [item.typed() for item in self.content]
        if self.content is None or self.key in ("name", "source"):
            return self.content
        if re.fullmatch(r"(0|[1-9][0-9]{0,17})(\.[0-9]+)?|true|false", self.content.lower()):
            return json.loads(self.content.lower())
        return self.content

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {self.key + ': ' if self.key else ''}{cause}")

    def mapping(self) -> "dict[str, Value]":
        if self.content is None:
            return {}
        if not isinstance(self.content, dict):
            raise self.error("expected keys and values, as in 'key: value'")
        return self.content

    def fields(self, known: Collection[str], required: Collection[str] = ()) -> "dict[str, Value]":
        """Return the mapping's entries that are not empty, after checking its keys."""
        for key, value in self.mapping().items():
            if key not in known:
                raise InputError(f"{value.place}: unknown key '{key}'{suggestion(key, known)}")
        fields = {key: value for key, value in self.mapping().items() if value.content is not None}
        for key in required:
            if key not in fields:
                raise self.error(f"'{key}' is missing")
        return fields

    def items(self) -> "list[Value]":
        if self.content is None:
            return []
        if not isinstance(self.content, list):
            raise self.error("expected a list")
        return self.content

    def listed(self) -> "list[Value]":
        """Return the items of a list, or of a scalar with commas in it, as flags give it."""
        if isinstance(self.content, str):
            return [Value(item.strip(), self.place, self.key) for item in self.content.split(",")]
        return self.items()

    def text(self) -> str:
        if not isinstance(self.content, str) or not self.content.strip():
            raise self.error("expected a single value")
        if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", self.content):
            raise self.error(f"{self.content!r} holds a control character")
        return self.content.strip()

    def parsed(self, parse: Callable[[str], T]) -> T:
        text = self.text()
        try:
            return parse(text)
        except ValueError as error:
            raise self.error(str(error)) from None

    def choice(self, options: Collection[str], kind: str = "value") -> str:
        text = self.text()
        if text not in options:
            raise self.error(f"unknown {kind} '{text}'{suggestion(text, options)}")
        return text

    def rate(self) -> float:
        return self.parsed(parse_rate)

    def positive_rate(self) -> float:
        if not (rate := self.rate()):
            raise self.error("must be above 0")
        return rate

    def time(self) -> float:
        return self.parsed(parse_time)

    def number(self) -> float:
        return self.parsed(parse_number)

    def positive(self) -> float:
        if not (number := self.number()):
            raise self.error("must be above 0")
        return number

    def share(self) -> float:
        if (number := self.number()) >= 1:
            raise self.error(f"must be below 1, as in 0.1 or 10%, not {self.content}")
        return number

    def whole(self, lowest: int, highest: int) -> int:
        number = self.number()
        if number != int(number) or not lowest <= number <= highest:
            raise self.error(f"must be a whole number from {lowest} to {highest}")
        return int(number)

    def boolean(self) -> bool:
        text = self.text().lower()
        if text not in ("true", "yes", "on", "false", "no", "off"):
            raise self.error(f"expected true or false, not '{self.content}'")
        return text in ("true", "yes", "on")
