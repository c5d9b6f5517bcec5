"""Letting an app that was written for Ryu run on os-ken, which is Ryu with other names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_RENAMED = {"RyuApp": "OSKenApp", "RyuException": "OSKenException"}


def import_ryu_as_os_ken() -> None:
    """From now on, let `import ryu.x` give the module `os_ken.x`."""
    sys.meta_path.insert(0, _Finder())
    # With `from ryu.base import app_manager`, the finder is asked only for the package.
    import_module("ryu.base.app_manager")
    import_module("ryu.exception")


class _Finder(MetaPathFinder, Loader):
    """Finds and loads each of Ryu's modules that os-ken has."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.partition(".")[0] != "ryu":
            return None
        if not find_spec(_in_os_ken(name)):
            raise ImportError(f"os-ken has nothing like {name}; set LAYERCAST_FRAMEWORK=ryu")
        return ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        real = sys.modules[module.__name__] = import_module(_in_os_ken(module.__name__))
        for ryus, own in _RENAMED.items():
            if hasattr(real, own):
                setattr(real, ryus, getattr(real, own))


def _in_os_ken(name: str) -> str:
    return name.replace("ryu", "os_ken", 1)
