"""The planning process gives what planning in this one does."""

import os
import signal
import subprocess
from dataclasses import replace
from queue import SimpleQueue

import pytest

from layercast.app.worker import PATIENCE_S, Worker
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.planner.compose import compose
from layercast.planner.job import Job, run_job
from layercast.planner.routing.methods import Routing
from layercast.planner.routing.tree import Tree


@pytest.fixture
def plan_elsewhere(request):
    worker, results = Worker(getattr(request, "param", PATIENCE_S)), SimpleQueue()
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


def test_a_method_that_the_process_cannot_import_runs_there_too():
    methods = {"routing": {"mine": Routing(lambda demand: Tree(demand.network, demand.root))}}
    job, settings = job_for("ring"), Value.of({"routing": "mine"}, "test").mapping()
    policy = load_scenario("ring", settings=settings, methods=methods).policy
    job = job._replace(problem=replace(job.problem, policy=policy))
    worker, results = Worker(methods=methods), SimpleQueue()
    worker.submit(job, results.put)
    (plan,) = results.get(timeout=60).rerouted
    worker.stop()
    assert plan.layers and not any(layer.loads_bps for layer in plan.layers)


@pytest.mark.needs("pgrep")
@pytest.mark.parametrize("plan_elsewhere", [1], indirect=True)
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
def test_a_process_that_is_killed_or_hangs_is_replaced(plan_elsewhere, fate):
    job = job_for("ring")
    ours = "pgrep", "-n", "-P", str(os.getpid()), "-f", "layercast.app.worker"
    os.kill(int(subprocess.check_output(ours)), fate)
    assert any(plan_elsewhere(job) for _ in range(6))  # a slow start needs more patience
