"""Users' own methods: from entry points, from plugin files, and given as functions."""

import inspect
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from hashlib import sha256
from importlib.metadata import EntryPoint, entry_points
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from layercast.experiments.imports import forget_if_edited, imported_code, is_library
from layercast.formats.python_file import allow_imports_beside, read_source, run_source
from layercast.formats.value import MAX_DEPTH, is_collection
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods, UsersFunction
from layercast.model.names import unique_name
from layercast.planner.methods import choices
from layercast.planner.rates.users import UsersPartition
from layercast.planner.routing.methods import Routing
from layercast.planner.routing.users import UsersRouting

Files = str | PathLike | Iterable[str | PathLike]

_ARGUMENTS = {
    "routing": ("graph", "source", "receivers"),
    "partition": ("rates", "layers"),
    "utility": ("isolated", "rate"),
    "scheme": ("viewer",),
}
_AS_METHOD: dict[str, Callable[[UsersFunction], Any]] = {
    "routing": lambda users: Routing(UsersRouting(users)),
    "partition": UsersPartition,
    "utility": lambda users: users,
    "scheme": lambda users: users,
}

log = logging.getLogger(__name__)


@cache
def _module(source: str, path: str, imports: str) -> ModuleType:
    """Run a plugin file once for each version of its source and of what it `imports`."""
    allow_imports_beside(path)
    forget_if_edited(imported_code(source))
    return run_source(source, path)


@dataclass(frozen=True)
class _FileFunction:
    """A function of a plugin file. It carries the source, so another process needs no file."""

    path: str
    source: str
    imports: str  # a digest of their code
    name: str

    def __call__(self, *arguments: object) -> Any:
        return getattr(_module(self.source, self.path, self.imports), self.name)(*arguments)


@dataclass(frozen=True)
class _EntryFunction:
    """A function of an installed package, which is imported only when it is called."""

    target: str  # as in "package.module:function"

    def load(self) -> Callable:
        return EntryPoint("", self.target, "").load()

    def __call__(self, *arguments: object) -> Any:
        return self.load()(*arguments)


class Plugins:
    """Collects users' methods under names of their own. No table of the package is changed."""

    def __init__(self, files: Files = ()) -> None:
        self.methods: dict[str, dict[str, Any]] = {kind: {} for kind in _ARGUMENTS}
        self._functions: dict[tuple[str, str], Callable] = {}  # by kind and name
        installed = _entry_points(tuple(map(_last_change, sys.path)))
        for kind in _ARGUMENTS:
            for entry in installed.select(group=f"layercast.{kind}"):
                if (name := self._add(kind, entry.name, _EntryFunction(entry.value))) != entry.name:
                    log.warning(
                        "'%s' is taken, so %s is called '%s'", entry.name, entry.value, name
                    )
        listed = [files] if isinstance(files, str | PathLike) else files
        self.files = list(dict.fromkeys(map(str, listed)))
        for path in self.files:
            self._add_file(path)

    def load_now(self) -> AddedMethods:
        """Import the packages' methods, leave out those that fail, and return all methods."""
        for (kind, name), function in self._functions.items():
            try:
                if isinstance(function, _EntryFunction):
                    function.load()
            except Exception as error:
                log.warning("the %s method '%s' cannot be loaded: %r", kind, name, error)
                del self.methods[kind][name]
        return self.methods

    def with_names(self, data: Any, key: str = "", depth: int = 0) -> Any:
        """Return settings or a policy's data, with a name in place of each method's function."""
        if depth > MAX_DEPTH:
            return data  # which its reader refuses
        if isinstance(data, Mapping):
            return {k: self.with_names(item, str(k), depth + 1) for k, item in data.items()}
        if is_collection(data) and key in ("sessions", *_ARGUMENTS):
            return [self.with_names(item, key, depth + 1) for item in data]
        if not (callable(data) and key in _ARGUMENTS):
            return data
        if not _accepts(data, key, if_unknown=True):
            raise InputError(f"{key}: the function must take ({', '.join(_ARGUMENTS[key])})")
        known = (n for (kind, n), f in self._functions.items() if f is data and kind == key)
        return next(known, None) or self._add(key, _name_of(data), data)

    def code_of(self, kind: str, name: str) -> str:
        """Return a text that changes when a user's method does. Ours change with the version."""
        function = self._functions.get((kind, name))
        if isinstance(function, _FileFunction):
            return function.source
        if isinstance(function, _EntryFunction):
            with suppress(Exception):  # and its first call reports that
                return inspect.getsource(inspect.getmodule(function.load()))  # type: ignore[arg-type]
        return re.sub(r" at 0x\w+", "", _code_of(function)) if function else ""

    def dependencies_of(self, kind: str, name: str) -> str:
        """Return a text that changes when the code does that a user's method imports or calls."""
        function = self._functions.get((kind, name))
        if isinstance(function, _FileFunction):
            return function.imports
        if isinstance(function, _EntryFunction):
            module = function.target.partition(":")[0]
            return _digest(imported_code(f"import {module}", module))
        return _digest(list(_reached_code(function, set()))) if function else ""

    def _add(self, kind: str, name: str, function: Callable) -> str:
        name = unique_name(name, choices(self.methods)[kind])
        self.methods[kind][name] = _AS_METHOD[kind](UsersFunction(kind, name, function))
        self._functions[kind, name] = function
        return name

    def _add_file(self, path: str) -> None:
        """Add the file's public functions. The arguments that each takes tell its kinds."""
        source, path = read_source(path), str(Path(path).resolve())
        allow_imports_beside(path)
        imports = _digest(imported_code(source))
        module, count = _module(source, path, imports), len(self._functions)
        own = [
            name
            for name, item in vars(module).items()
            if not name.startswith("_") and not isinstance(item, type)
            and (isinstance(item, partial) or getattr(item, "__module__", "") == module.__name__)
        ]  # fmt: skip
        for name in getattr(module, "__all__", own):
            for kind in _kinds_of(getattr(module, name, None)):
                # Any partition method could be a utility too, so there its name may be taken.
                added = self._add(kind, name, _FileFunction(path, source, imports, name))
                if added != name and kind != "utility":
                    raise InputError(
                        f"{path}: there already is a {kind} method '{name}'; rename the function, "
                        "or start its name with _ if it is a helper"
                    )
        if len(self._functions) == count:
            shapes = [f"({', '.join(names)})" for names in _ARGUMENTS.values()]
            listed = f"{', '.join(shapes[:-1])} or {shapes[-1]}"
            raise InputError(f"{path}: defines no function that takes {listed}")


@lru_cache(maxsize=1)
def _entry_points(_changes: object) -> Any:
    """Search the packages anew only after a change, since that takes longer than a small plan."""
    return entry_points()


def _last_change(folder: str) -> tuple[str, int]:
    return folder, os.stat(folder).st_mtime_ns if os.path.exists(folder) else 0


def _accepts(function: Any, kind: str, if_unknown: bool = False) -> bool:
    """Return whether the function can be called as a method of this kind."""
    try:
        inspect.signature(function).bind(*_ARGUMENTS[kind])
    except TypeError:
        return False
    except ValueError:  # a function in C
        return if_unknown
    return True


def _kinds_of(function: Any) -> list[str]:
    """Return what a file's function can be. Helpers take one argument too, so its name counts."""
    kinds = [kind for kind in _ARGUMENTS if _accepts(function, kind)]
    if "scheme" in kinds and next(iter(inspect.signature(function).parameters)) != "viewer":
        kinds.remove("scheme")
    return kinds


def _name_of(function: Callable) -> str:
    named = function.func if isinstance(function, partial) else function
    return getattr(function, "__name__", getattr(named, "__name__", type(named).__name__)).strip(
        "<>"
    )


def _code_of(function: Any) -> str:
    if isinstance(function, partial):
        return f"{_code_of(function.func)}{function.args}{function.keywords}"
    if not inspect.isfunction(function):
        return f"{type(function).__qualname__}{getattr(function, '__dict__', '')}"
    code, outer = function.__code__, inspect.getclosurevars(function)
    numbers = {
        k: v
        for k, v in {**outer.globals, **outer.nonlocals}.items()
        if isinstance(v, int | float | str)
    }
    try:
        text = inspect.getsource(function)
    except OSError:
        text = f"{code.co_code!r}{code.co_consts}{code.co_names}"
    return f"{text}{function.__defaults__}{sorted(numbers.items())}"


def _reached_code(item: Any, seen: set[int]) -> Iterator[object]:
    """Yield the code of the modules, functions and classes that a function refers to."""
    if id(item) in seen or not (callable(item) or inspect.ismodule(item)):
        return
    seen.add(id(item))
    home = item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", None) or ""
    parts: list[object] = []
    if isinstance(item, partial):
        parts = [item.func, *item.args, *item.keywords.values()]
    elif inspect.ismodule(item) or is_library(home):
        yield imported_code(f"import {home}")
    elif inspect.isfunction(function := inspect.unwrap(getattr(item, "__func__", item))):
        yield re.sub(r" at 0x\w+", "", _code_of(function))
        with suppress(OSError):
            yield imported_code(inspect.getsource(function))
        outer = inspect.getclosurevars(function)
        parts = [*outer.globals.values(), *outer.nonlocals.values()]
    else:
        parts = list(vars(item if isinstance(item, type) else type(item)).values())
    for part in parts:
        yield from _reached_code(part, seen)


def _digest(code: object) -> str:
    return sha256(repr(code).encode(errors="replace")).hexdigest()
