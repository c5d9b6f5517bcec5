"""Reading YAML and JSON as `Value`s, with line numbers and with limits on aliases and nesting."""

import json
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import yaml

from layercast.formats.text import read_text, suggestion
from layercast.formats.value import MAX_DEPTH, Value
from layercast.model.errors import InputError

MAX_ALIASED_VALUES = 1_000_000

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_SURROGATE_PAIR = re.compile(r"\\ud[89ab]..\\ud[c-f]..", re.IGNORECASE)


def shipped_names(package: str, suffix: str = ".yaml") -> list[str]:
    names = (entry.name for entry in files(package).iterdir())
    stems = (name.removesuffix(suffix) for name in names if name.endswith(suffix))
    return sorted(stem for stem in stems if "." not in stem)


def locate(name: str | Path, package: str, suffix: str = ".yaml") -> Path:
    """Return the file at `name`, or else the shipped file of that name."""
    path = Path(name)
    if str(name) == "-" or (path.exists() and not path.is_dir()):
        return path
    known = shipped_names(package, suffix)
    stem = str(name).removesuffix(suffix)
    if stem in known:
        return Path(str(files(package) / f"{stem}{suffix}"))
    if path.is_dir():
        raise InputError(f"{name}: a folder, not a file")
    hint = "" if path.suffix or len(path.parts) > 1 else suggestion(stem, known)
    raise InputError(f"{name}: no such file{hint}")


def read_document(path: str | Path) -> Value:
    return parse_document(read_text(path), str(path))


def parse_document(text: str, name: str) -> Value:
    if text.lstrip().startswith(("{", "[")):
        # Two things that JSON allows and YAML does not.
        text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text.replace("\t", " "))
    try:
        return _Composer(name, yaml.parse(text, _Loader)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = str(error.problem)
        if "\t" in "".join(text.split("\n")[line - 1 : line]):
            cause += "; indent with spaces, not tabs"
        elif error.context_mark and error.context_mark.line + 1 != line:
            cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
        raise InputError(f"{name}:{line}: {cause}") from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise InputError(f"{name}:{line}: {error.reason}") from None


class _Composer:
    """Builds `Value`s from the YAML parser's events."""

    def __init__(self, name: str, events: Iterator[yaml.Event]) -> None:
        self._name = name
        self._events = events
        self._anchors: dict[str, tuple[Value, int]] = {}
        self._values = 0
        self._aliased = 0

    def document(self) -> Value:
        found = [
            self._value(event, "", 0) for event in self._events if isinstance(event, yaml.NodeEvent)
        ]
        filled = [value for value in found if value.content is not None]
        if len(filled) > 1:
            raise filled[1].error("a second document; keep one in each file")
        return filled[0] if filled else Value(None, f"{self._name}:1")

    def _place(self, event: yaml.Event) -> str:
        return f"{self._name}:{event.start_mark.line + 1 if event.start_mark else 1}"

    def _value(self, event: yaml.Event, key: str, depth: int, place: str = "") -> Value:
        place = place or self._place(event)
        if depth > MAX_DEPTH:
            raise InputError(f"{place}: nested more than {MAX_DEPTH} deep")
        if isinstance(event, yaml.AliasEvent):
            return Value(self._alias(str(event.anchor), place).content, place, key)
        before = self._values
        self._values += 1
        if isinstance(event, yaml.ScalarEvent):
            empty = not event.style and event.value in ("", "~", "null", "Null", "NULL")
            value = Value(None if empty else event.value, place, key)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = Value([self._value(item, key, depth + 1) for item in self._inner()], place, key)
        else:
            value = Value(self._pairs(depth), place, key)
        if anchor := getattr(event, "anchor", None):
            self._anchors[anchor] = value, self._values - before
        return value

    def _inner(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _pairs(self, depth: int) -> dict[str, Value]:
        pairs: dict[str, Value] = {}
        merged: dict[str, Value] = {}
        for event in self._inner():
            label = self._value(event, "", depth + 1)
            key = label.text()
            value = self._value(next(self._events), key, depth + 1, label.place)
            if key == "<<":
                for base in value.content if isinstance(value.content, list) else [value]:
                    merged = base.mapping() | merged
            elif key in pairs:
                raise label.error(f"'{key}' is given twice; first at {pairs[key].place}")
            else:
                pairs[key] = value
        return merged | pairs

    def _alias(self, anchor: str, place: str) -> Value:
        if anchor not in self._anchors:
            raise InputError(f"{place}: unknown alias '{anchor}'")
        value, size = self._anchors[anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise InputError(f"{place}: aliases unfold to over {MAX_ALIASED_VALUES:,} values")
        return value
