"""Churn in a network whose switches are read in turns."""

import layercast
from layercast.control.traffic.loss import Loss
from layercast.planner.kinds.trees import TreePlanner

CHURN = {"events": [{"churn": "all", "for": "60s", "stay": "60s", "away": "60s"}]}


def test_the_skew_between_two_readings_is_never_taken_for_loss(monkeypatch):
    add, shares = Loss.add, []
    monkeypatch.setattr(Loss, "add", lambda loss, *of: (add(loss, *of), shares.append(loss.share)))
    document = layercast.simulate("waxman:100", None, CHURN, seconds=60, routing="lvmsr")
    assert document["over_time"]["loss"] == 0
    assert shares and not any(shares)


def test_cheaper_trees_are_sought_only_after_a_tenth_of_the_members_has_changed(monkeypatch):
    improve, audiences = TreePlanner.improve, []

    def noting(planner, plan, work):
        audiences.append(len(plan.receivers))
        return improve(planner, plan, work)

    monkeypatch.setattr(TreePlanner, "improve", noting)
    events = [{"at": n, "join": f"h-s{n}"} for n in range(2, 41)]
    layercast.simulate("waxman:40", None, {"events": events}, layer_rates="100k")
    assert sorted(set(audiences) - {0}) == [*range(1, 11), 12, 14, 16, 18, 20, 23, 26, 29, 33, 37]
