"""The planning process gives what planning in this one does."""

import os
import signal
import subprocess
from dataclasses import replace
from queue import SimpleQueue

import pytest

from layercast.app.worker import Worker
from layercast.formats.value import Value
from layercast.offline.scenario import load_scenario
from layercast.planner.compose import compose
from layercast.planner.job import Job, run_job


@pytest.fixture
def plan_elsewhere():
    worker, results = Worker(), SimpleQueue()
    yield lambda job: worker.submit(job, results.put) or results.get(timeout=60)
    worker.stop()


def job_for(topology, **settings):
    """With every receiver waiting for its layers."""
    problem = load_scenario(topology, settings=Value.of(settings, "test").mapping()).problem()
    (plan,) = compose(problem).sessions
    waiting = replace(plan, receivers=tuple(r._replace(layers=()) for r in plan.receivers))
    problem = replace(problem, network=problem.network.in_order(), sources={}, members={})
    return Job(problem, {"tv": waiting}, frozenset({"tv"}))


def test_results_are_the_same_through_changes_of_network(plan_elsewhere):
    campus = job_for("campus")
    cut = replace(campus.problem.network, failed=frozenset({"north-science"}))
    after_a_cut = campus._replace(problem=replace(campus.problem, network=cut))
    for job in (campus, campus, after_a_cut, job_for("butterfly", routing="coded"), campus):
        expected = run_job(job)
        assert expected.rerouted
        assert plan_elsewhere(job)._replace(seconds=0.0) == expected


def test_a_killed_process_is_started_again(plan_elsewhere):
    job = job_for("ring")
    assert plan_elsewhere(job)
    ours = "pgrep", "-n", "-P", str(os.getpid()), "-f", "layercast.app.worker"
    os.kill(int(subprocess.check_output(ours)), signal.SIGKILL)
    assert plan_elsewhere(job) or plan_elsewhere(job)
