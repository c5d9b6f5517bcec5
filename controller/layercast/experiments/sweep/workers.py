"""Where a sweep's runs are made: in this process, in a pool of processes, or on a Dask cluster."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import ExitStack, contextmanager
from itertools import islice
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky

import layercast
from layercast.app.lifetime import end_with_parent
from layercast.model.errors import InputError, LayercastError, import_extra

K = TypeVar("K")

CONNECT_TIMEOUT_S = 10
_START_S = 0.5  # a sweep that is over by then would only be slowed by starting processes
_QUEUED_PER_WORKER = 4


class Workers(NamedTuple):
    """An executor, or None for this process, and the number of runs that it can make at once."""

    executor: Executor | None
    slots: Callable[[], int]
    alone_s: float = 0.0  # for which this process works by itself first

    def results(
        self, function: Callable[[Any], Any], tasks: Iterable[tuple[K, Any]]
    ) -> Iterator[tuple[K, Any]]:
        """Yield each task's key with its result or its `InputError`, as soon as that is there.

        Only a few tasks are taken ahead, since each holds a whole network.
        """
        waiting, running, started = iter(tasks), dict[Future, K](), monotonic()
        while self.executor is None or monotonic() - started < self.alone_s:
            if not (task := next(waiting, None)):
                return
            yield task[0], _attempt(function, task[1])
        while True:
            room = _QUEUED_PER_WORKER * max(1, self.slots()) - len(running)
            for key, argument in islice(waiting, max(0, room)):
                running[self.executor.submit(_attempt, function, _Packed(argument))] = key
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def _attempt(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument.unpack() if isinstance(argument, _Packed) else argument)
    except InputError as error:
        return error


class _Packed:
    """An argument as bytes, which may hold a user's functions. Dask would search all of it."""

    def __init__(self, content: Any) -> None:
        try:
            self._data = cloudpickle.dumps(content)
        except Exception as error:
            raise InputError(
                f"a method cannot be sent to another process ({error}); use jobs=1"
            ) from error

    def unpack(self) -> Any:
        return cloudpickle.loads(self._data)


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """Yield a pool, which needs no `if __name__ == "__main__"` in the caller's script."""
    if count <= 1:
        yield Workers(None, lambda: 1)
        return
    pool = loky.ProcessPoolExecutor(count, initializer=_prepare_process, initargs=(os.getpid(),))
    try:
        yield Workers(pool, lambda: count, _START_S)
    except BrokenExecutor as error:
        raise LayercastError(f"a worker process has ended: {str(error).splitlines()[0]}") from error
    finally:
        pool.shutdown(kill_workers=True)


def _prepare_process(parent_id: int) -> None:
    end_with_parent(parent_id)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    os.dup2(2, 1)  # what a method prints must not end up in the JSON


@contextmanager
def dask_workers(scheduler: Any) -> Iterator[Workers]:
    """Yield the workers of the scheduler at a URL, or of a Dask `Client` or cluster."""
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                if isinstance(scheduler, str):  # a client that has failed on this is slow to close
                    distributed.comm.get_address_host_port(scheduler)
                client = distributed.Client(
                    scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise LayercastError(f"no Dask scheduler answers at {scheduler}: {error}") from None
            stack.enter_context(client)
        _check_versions(client)
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        try:
            yield Workers(executor, lambda: sum(client.nthreads().values()))
        except (distributed.KilledWorker, CancelledError, OSError) as error:
            raise LayercastError(f"the Dask cluster has failed: {error}") from error


def _check_versions(client: Any) -> None:
    def installed() -> str:  # defined here, so that it is sent as code
        from importlib.util import find_spec

        return __import__("layercast").__version__ if find_spec("layercast") else "none"

    for address, version in client.run(installed).items():
        if version != layercast.__version__:
            raise LayercastError(
                f"the Dask worker at {address} needs Layercast {layercast.__version__}, "
                f"and has {version}"
            )
