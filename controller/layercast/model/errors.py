"""The kinds of failure that a user sees as one line, without a traceback."""

import importlib
from types import ModuleType


class LayercastError(Exception):
    """Something outside the input went wrong, such as a missing program or a port in use."""


class InputError(LayercastError, ValueError):
    """A file, flag or request is wrong. The message names the place and the cause."""


class NotFound(InputError):
    """A request names a session, a receiver, a link or a lab that does not exist."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LayercastError(
            f"this needs the '{extra}' extra: pip install 'layercast[{extra}]' ({error})"
        ) from None
