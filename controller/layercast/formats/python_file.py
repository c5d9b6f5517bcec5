"""Running a user's Python file, and saying where it has failed."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from hashlib import sha256
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

from layercast.formats.text import as_text, read_bytes
from layercast.model.errors import InputError


def read_source(path: str | Path) -> str:
    return as_text(read_bytes(path), str(path))


def allow_imports_beside(path: str) -> None:
    if (folder := str(Path(path).resolve().parent)) not in sys.path:
        sys.path.append(folder)


def run_source(source: str, path: str) -> ModuleType:
    """Run the source as a module that is not `__main__`, and can import the files beside it."""
    name = f"layercast_user_{sha256(f'{path}{source}'.encode()).hexdigest()[:12]}"
    module = module_from_spec(ModuleSpec(name, SourceFileLoader(name, path)))
    module.__file__, sys.modules[name] = path, module
    allow_imports_beside(path)
    with running_code_of(path):
        exec(compile(source, path, "exec"), vars(module))
    return module


@contextmanager
def running_code_of(path: str) -> Iterator[None]:
    """Turn any failure of the block into an error with the file's line. Prints go to stderr."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError:
        raise
    except SyntaxError as error:
        raise InputError(f"{error.filename or path}:{error.lineno or 1}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        place = f"{path}:{lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
