"""The planning process. Planning there cannot delay a join by holding the interpreter lock."""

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

from layercast.app.lifetime import end_with_parent
from layercast.app.worker_protocol import WorkerProtocol
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods
from layercast.planner.job import Job, Result, run_job
from layercast.planner.methods import NONE_ADDED

Done = Callable[[Result | None], object]  # is called with the result, or with None on failure

PATIENCE_S = 30.0  # for one plan, beside the time that its solvers are allowed

log = logging.getLogger("layercast.planner")


class Worker:
    """Runs jobs in the planning process one at a time, and replaces a process that ends or hangs.

    The patience doubles whenever a plan uses more than half of it, so that a plan which is merely
    slow does finish.
    """

    def __init__(self, patience_s: float = PATIENCE_S, methods: AddedMethods = NONE_ADDED) -> None:
        self.failure = ""  # why the latest job has no result, if the process has said so
        self._methods = dict(methods)
        self._patience_s = patience_s
        self._jobs: SimpleQueue[tuple[Job, Done]] = SimpleQueue()
        self._start()
        threading.Thread(target=self._run_jobs, name="planner", daemon=True).start()

    def submit(self, job: Job, done: Done) -> None:
        """Queue a job. `done` is later called on the worker's own thread."""
        self._jobs.put((job, done))

    def stop(self) -> None:
        self._process.kill()

    def _start(self) -> None:
        command = [sys.executable, "-m", "layercast.app.worker", str(os.getpid())]
        # A process group of its own shields the worker from Ctrl-C. It stays in our session,
        # because the kernel weighs `nice` only against processes of the same session.
        self._process = process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
        )
        assert process.stdin and process.stdout
        self._protocol = WorkerProtocol(process.stdout, process.stdin)
        self._is_new = True

    def _run_jobs(self) -> None:
        while True:
            self._run(*self._jobs.get())

    def _run(self, job: Job, done: Done) -> None:
        if self._process.poll() is not None:
            self._start()
        solvers_s = job.solver_limit_s
        started, limit_s = (
            time.monotonic(),
            min(self._patience_s + solvers_s, threading.TIMEOUT_MAX),
        )
        watchdog = threading.Timer(limit_s, self._end_hung_process, [self._process, limit_s])
        watchdog.daemon = True
        watchdog.start()
        result: Result | str = ""
        try:
            if self._is_new:
                self._is_new = False
                self._protocol.send_methods(self._methods)
            self._protocol.send_job(job)
            result = self._protocol.receive_result()
        except (OSError, EOFError, TypeError, pickle.PickleError) as error:
            log.error("the planning process ended (%r), and will be started again", error)
            self._process.kill()
            self._process.wait()
        watchdog.cancel()
        if time.monotonic() - started > solvers_s + self._patience_s / 2:
            self._patience_s *= 2
        self.failure = result if isinstance(result, str) else ""
        done(None if isinstance(result, str) else result)

    def _end_hung_process(self, process: subprocess.Popen, limit_s: float) -> None:
        log.error("the planning process has not answered for %.0f s", limit_s)
        process.kill()


def _serve() -> None:
    """Answer jobs from standard input. This is the planning process's main loop."""
    end_with_parent(int(sys.argv[1]))
    os.nice(10)
    gc.set_threshold(100_000, 50, 100)  # a plan makes many objects, and next to no cycles
    protocol = WorkerProtocol(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # a solver's chatter must not end up among the answers
    methods = protocol.receive_methods()
    while True:
        job = protocol.receive_job()
        job = job._replace(problem=replace(job.problem, methods=methods))
        result: Result | str
        try:
            result = run_job(job, time.perf_counter)
        except Exception as error:
            traceback.print_exc()
            result = str(error) if isinstance(error, InputError) else ""
        protocol.send_result(result)


if __name__ == "__main__":
    try:
        _serve()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)  # the controller is gone
