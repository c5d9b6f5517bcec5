"""Finding the code that a user's method depends on, by reading its `import` statements."""

import ast
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import distribution, packages_distributions, version
from importlib.util import find_spec, resolve_name
from os.path import abspath
from pathlib import Path
from site import getsitepackages, getusersitepackages
from textwrap import dedent

Code = dict[str, bytes]  # by module: its file's content, or an installed package's version

_SITE_FOLDERS = {sysconfig.get_path("purelib"), getusersitepackages(), *getsitepackages()}
_last_read: Code = {}


def imported_code(source: str | bytes, package: str = "") -> Code:
    """Return the code of all that the source imports, also indirectly and inside functions.

    `package` is the one that holds the source. Its modules are read even if it is installed.
    """
    own, code = package.partition(".")[0], Code()
    waiting = list(_imported_names(source, package))
    for name in waiting:
        top = name.partition(".")[0]
        if name in code or _is_given(top):
            continue
        if top != own and _is_installed(top):
            code[top] = _version(top).encode()
        elif (spec := _spec(name)) and spec.origin and Path(spec.origin).is_file():
            code[name] = Path(spec.origin).read_bytes()
            waiting += _imported_names(code[name], spec.parent or "")
    return dict(sorted(code.items()))


def forget_if_edited(code: Code) -> None:
    """Have Python import these modules anew if any has been edited since it was last seen here."""
    editable = {name: text for name, text in code.items() if not is_library(name)}
    if any(_last_read.get(name, text) != text for name, text in editable.items()):
        for name in editable:
            sys.modules.pop(name, None)
    _last_read.update(editable)


def is_library(module: str) -> bool:
    """Return whether a module comes with Python, with Layercast or with an installed package."""
    top = module.partition(".")[0]
    return _is_given(top) or _is_installed(top)


def _is_given(top: str) -> bool:
    return top in sys.stdlib_module_names or top == "layercast"


def _imported_names(source: str | bytes, package: str) -> Iterator[str]:
    """Yield each name that may be a module, and the packages that hold it."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError):  # a compiled module, or a fault that a call reports
        for node in ast.walk(ast.parse(dedent(source) if isinstance(source, str) else source)):
            if isinstance(node, ast.Import):
                names += (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    module = resolve_name("." * node.level + (node.module or ""), package)
                    names += (f"{module}.{alias.name}" for alias in node.names)
    for parts in (name.split(".") for name in names):
        yield from (".".join(parts[:count]) for count in range(1, len(parts) + 1))


def _spec(name: str) -> ModuleSpec | None:
    """Find a module without running it, or the packages that hold it."""
    parent, _, _ = name.rpartition(".")
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(name)
        if (holder := _spec(parent)) and holder.submodule_search_locations:
            return PathFinder.find_spec(name, list(holder.submodule_search_locations))
    return None


def _is_installed(top: str) -> bool:
    """Return whether an installer has put a package where it is. An editable one lies elsewhere."""
    spec = _spec(top)
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    return bool(place) and any(map(Path(str(place)).is_relative_to, _install_folders(top)))


def _install_folders(top: str) -> Iterator[str]:
    """Yield Python's own folders, and any other that records the package, as on PYTHONPATH."""
    yield from _SITE_FOLDERS
    for found in map(distribution, _distributions().get(top, ())):
        if found.read_text("RECORD"):
            yield abspath(str(found.locate_file("")))


def _version(top: str) -> str:
    return " ".join(map(version, sorted(set(_distributions().get(top, ())))))


_distributions = cache(packages_distributions)
