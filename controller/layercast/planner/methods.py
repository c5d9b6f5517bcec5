"""The methods that a policy may name: those in the tables, and those that users have added."""

from types import MappingProxyType
from typing import Any

from layercast.model.methods import AddedMethods
from layercast.model.plan import Problem
from layercast.model.schemes import SCHEMES
from layercast.model.session import Session
from layercast.planner.coding.methods import CODINGS
from layercast.planner.coding.sizes import SIZINGS
from layercast.planner.rates.audience import Method
from layercast.planner.rates.lmmc import MOVE_RULES
from layercast.planner.rates.partition import PARTITIONS
from layercast.planner.rates.utility import UTILITIES
from layercast.planner.routing.methods import ROUTINGS, Routing

SHARINGS = ("max-min", "prices")
NONE_ADDED: AddedMethods = MappingProxyType({})


def choices(added: AddedMethods = NONE_ADDED) -> dict[str, Any]:
    """Return the policy keys that name a method, each with the names that it accepts."""
    return {
        "scheme": (*SCHEMES, *added.get("scheme", ())),
        "sharing": SHARINGS,
        "utility": {**UTILITIES, **added.get("utility", {})},
        "partition": {**PARTITIONS, **added.get("partition", {})},
        "move_rule": MOVE_RULES,
        "routing": {**ROUTINGS, **added.get("routing", {})},
        "coding": CODINGS,
        "sizing": SIZINGS,
    }


def routing_of(problem: Problem, session: Session) -> Routing:
    return choices(problem.methods)["routing"][session.routing.method]


def partition_of(problem: Problem, session: Session) -> Method:
    return choices(problem.methods)["partition"][session.rates.partition]
