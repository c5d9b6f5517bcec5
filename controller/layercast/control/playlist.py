"""The addresses at which stock players can open the sessions."""

from collections.abc import Iterator
from typing import NamedTuple

from layercast.control.controller import Controller
from layercast.model.session import Session
from layercast.model.units import format_rate


class Programme(NamedTuple):
    """One entry of a playlist."""

    title: str
    group: str
    port: int


def programmes(controller: Controller) -> list[Programme]:
    """Return an entry for each session, or for each stream where the viewer has to choose.

    A session is left out if it is coded, or if `layercast send` sends it in its own format.
    """
    listed: list[Programme] = []
    for session in (
        s for entry in controller.multicast.sessions.policy.sessions for s in entry.expanded()
    ):
        senders = controller.multicast.agents.senders(session.name).values()
        if not session.is_coded and all(agent.hello.is_plain for agent in senders):
            listed += _programmes_of(session)
    return listed


def _programmes_of(session: Session) -> Iterator[Programme]:
    rates_bps = session.rates.fixed_bps
    if session.addressing.adaptive_group or session.mode.needs_lower_layers or len(rates_bps) < 2:
        yield Programme(
            session.name,
            session.addressing.adaptive_group or session.addressing.group,
            session.addressing.port,
        )
    else:
        for group, rate_bps in zip(session.groups, rates_bps, strict=True):
            yield Programme(
                f"{session.name} ({format_rate(rate_bps)})", group, session.addressing.port
            )
