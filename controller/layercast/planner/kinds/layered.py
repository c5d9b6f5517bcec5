"""The ordinary kind of session, which sends each layer on one tree.

The rest of the planner asks a session's kind (`table.kind_of`) wherever sessions differ. The other
kinds are subclasses of this one.
"""

from collections.abc import Sequence

from layercast.model.plan import IsolatedRate, Problem, Receiver, SessionPlan
from layercast.model.session import Session
from layercast.planner.isolated import Alone
from layercast.planner.kinds.trees import TreePlanner
from layercast.planner.rates.maxmin import Claim
from layercast.planner.reservations import Reservations


class Layered:
    """How a session is shared with others, routed, and explained to its receivers."""

    is_priced = True  # Under `sharing: prices`, the prices decide this kind's shares.
    uses_solver = False  # Its planner needs a deadline, and its routes are not single trees.
    _keeps_priced_paths = True  # Its trees stay on the paths for which the prices were set.
    _planner_class = TreePlanner

    def planner(
        self,
        problem: Problem,
        session: Session,
        receivers: Sequence[Receiver],
        reservations: Reservations,
    ) -> TreePlanner:
        is_priced = self._keeps_priced_paths and problem.policy.sharing == "prices"
        return self._planner_class(problem, session, receivers, reservations, is_priced)

    def spread_claims(
        self, problem: Problem, session: Session, on_paths: Sequence[Claim], alone: Alone
    ) -> list[Claim] | None:
        """Return claims on several paths that the session may make instead, or None."""
        return None

    def isolated_rates(
        self,
        problem: Problem,
        session: Session,
        on_paths: list[IsolatedRate],
        reservations: Reservations,
    ) -> list[IsolatedRate]:
        """Return the isolated rates from which the layer rates are chosen."""
        return on_paths

    def finished(
        self, problem: Problem, plan: SessionPlan, reservations: Reservations
    ) -> SessionPlan:
        """Return the plan as it is reported, once all sessions have their final routes."""
        return plan

    def alone_rates_bps(self, plan: SessionPlan, alone: Alone) -> list[float]:
        """Return each receiver's isolated rate if no other session existed."""
        return [
            alone.rate_bps(plan.session, member, i.path, i.rate_bps) if i.path else 0.0
            for member, i, _ in plan.receivers
        ]

    def follows_max_flows(self, plan: SessionPlan) -> bool:
        """Return whether the plan's isolated rates are maximum flows, and not single paths'."""
        return False

    def missed_rate(self, plan: SessionPlan, receiver: Receiver) -> str | None:
        """Explain why a receiver that has every layer could still be sent more, if it could."""
        return None
