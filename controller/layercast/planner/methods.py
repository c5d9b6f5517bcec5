"""The methods that a policy may name: those in the tables, and those that users have added."""

from types import MappingProxyType
from typing import Any

from layercast.coding.methods import CODINGS
from layercast.coding.sizes import SIZINGS
from layercast.model.methods import AddedMethods
from layercast.model.plan import Problem
from layercast.model.session import Session
from layercast.planner.sharing import SHARINGS
from layercast.rates.audience import Method
from layercast.rates.lmmc import MOVE_RULES
from layercast.rates.partition import PARTITIONS
from layercast.rates.utility import UTILITIES
from layercast.routing.methods import ROUTINGS, Routing

NONE_ADDED: AddedMethods = MappingProxyType({})


def choices(added: AddedMethods = NONE_ADDED) -> dict[str, Any]:
    """Return the policy keys that name a method, each with the names that it accepts."""
    return {
        "sharing": SHARINGS,
        "utility": UTILITIES,
        "partition": {**PARTITIONS, **added.get("partition", {})},
        "move_rule": MOVE_RULES,
        "routing": {**ROUTINGS, **added.get("routing", {})},
        "coding": CODINGS,
        "sizing": SIZINGS,
    }


def routing_of(problem: Problem, session: Session) -> Routing:
    return choices(problem.methods)["routing"][session.routing]


def partition_of(problem: Problem, session: Session) -> Method:
    return choices(problem.methods)["partition"][session.partition]
