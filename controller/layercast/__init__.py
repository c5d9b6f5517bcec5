"""Layercast: an SDN controller for layered multicast.

What this module exports is the stable Python interface. Everything below it may change.
"""

TYPE_CHECKING = False  # importing `typing` for this would slow every command's start
if TYPE_CHECKING:
    from layercast.experiments.figures.plan import draw_plan
    from layercast.experiments.partitioning import Partition, partition
    from layercast.experiments.planning import plan
    from layercast.experiments.simulation.simulating import simulate
    from layercast.experiments.sweep.comparing import compare
    from layercast.model.errors import InputError

__all__ = ["InputError", "Partition", "compare", "draw_plan", "partition", "plan", "simulate"]
__version__ = "0.2.0"

# Loaded on first use, so that `--help` and the host agents start without numpy.
_HOMES = {
    "InputError": "layercast.model.errors",
    "Partition": "layercast.experiments.partitioning",
    "compare": "layercast.experiments.sweep.comparing",
    "draw_plan": "layercast.experiments.figures.plan",
    "partition": "layercast.experiments.partitioning",
    "plan": "layercast.experiments.planning",
    "simulate": "layercast.experiments.simulation.simulating",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'layercast' has no attribute '{name}'")
    from importlib import import_module

    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
