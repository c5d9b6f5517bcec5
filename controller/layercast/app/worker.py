"""Planning in a process of its own, where it cannot hold the interpreter lock against a join."""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from queue import SimpleQueue

from layercast.model.network import Network
from layercast.planner.job import Job, Result, run_job

Done = Callable[[Result | None, float], object]  # the result, and the seconds that it took

log = logging.getLogger("layercast.planner")


class Worker:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Job, Done]] = SimpleQueue()
        self._process = _start()
        threading.Thread(target=self._feed, name="planner", daemon=True).start()

    def submit(self, job: Job, done: Done) -> None:
        self._jobs.put((job, done))

    def stop(self) -> None:
        self._process.kill()

    def _feed(self) -> None:
        known: Network | None = None  # to the process, which need not be sent it again
        while True:
            job, done = self._jobs.get()
            if self._process.poll() is not None:
                self._process, known = _start(), None
            network = job.problem.network
            fresh, known = None if network is known else network, network
            job = job._replace(problem=replace(job.problem, network=Network()))
            assert self._process.stdin and self._process.stdout
            try:
                pickle.dump((job, fresh), self._process.stdin)
                self._process.stdin.flush()
                result, seconds = pickle.load(self._process.stdout)
            except (OSError, EOFError, pickle.PickleError) as error:
                log.error("the planning process ended (%r), and will be started again", error)
                self._process.kill()
                self._process.wait()
                result, seconds = None, 0.0
            done(result, seconds)


def _start() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "layercast.app.worker"]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    )


def _serve() -> None:
    os.nice(10)
    gc.set_threshold(100_000, 50, 100)  # a plan makes many objects, and next to no cycles
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver's chatter must not end up among the answers
    network = Network()
    while True:
        job, fresh = pickle.load(sys.stdin.buffer)
        network = fresh.in_order() if fresh else network
        job = job._replace(problem=replace(job.problem, network=network))
        started = time.perf_counter()
        try:
            result = run_job(job)
        except Exception:
            traceback.print_exc()
            result = None
        pickle.dump((result, time.perf_counter() - started), answers)
        answers.flush()


if __name__ == "__main__":
    try:
        _serve()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)  # the controller is gone
