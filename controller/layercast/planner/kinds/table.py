"""Choosing the kind as which a session is planned."""

from layercast.model.modes import REPLICATED
from layercast.model.session import Session
from layercast.planner.kinds.coded import Coded
from layercast.planner.kinds.layered import Layered
from layercast.planner.kinds.multipath import Multipath
from layercast.planner.kinds.replicated import Replicated


def kind_of(session: Session) -> Layered:
    if session.is_coded:
        return Coded()
    if session.uses_multipath:
        return Multipath()
    return Replicated() if session.mode == REPLICATED else Layered()
