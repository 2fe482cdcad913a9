"""Workers behind a `concurrent.futures` executor, such as Dask's or MPI's.

The first tasks carry the shared data, and a worker keeps it. A task that lands on a worker without it is sent again.
"""

import concurrent.futures as futures
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rdmepar.errors import InputError, SimulationError, quote, require, warn
from rdmepar.machine import available_cores
from rdmepar.threads import one_blas_thread
from rdmepar.workers.base import Outcome, Task, Workers, attempt, died_every_time

CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 0.5  # under a batch queue, workers come and go during a run
_KEPT = 4
_received: dict[str, Any] = {}


class _NotHere:
    """The answer of a worker that has not had the shared data."""


def _call(token: str, parcel: bytes | None, function: Callable[..., Any], args: tuple, _unique: int) -> Any:
    if token not in _received:
        if parcel is None:
            return _NotHere()
        _received[token] = pickle.loads(parcel)
        for old in list(_received)[:-_KEPT]:
            _received.pop(old, None)
    shared = _received[token]
    with one_blas_thread():
        return attempt(function, shared, args)


def _size_of(executor: Any) -> int:
    if hasattr(executor, "_client"):  # Dask
        return sum(executor._client.nthreads().values())
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or available_cores()


class OnExecutor(Workers):
    is_local = False

    def __init__(self, shared: Any, executor: futures.Executor, size: int | None) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures executor, not {quote(executor)}")
        self._executor: Any = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self.size = size or max(1, _size_of(self._executor))
        self._recount_at = math.inf if size else time.monotonic() + _RECOUNT_SECONDS
        self._token, self._parcel = uuid.uuid4().hex, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL)
        self._running: dict[futures.Future, Task] = {}
        self._sent = self.parcels_sent = 0

    @property
    def has_room(self) -> bool:
        return len(self._running) < self.size

    def submit(self, task: Task, with_parcel: bool = False) -> None:
        with_parcel = with_parcel or self.parcels_sent < self.size
        self.parcels_sent += with_parcel
        self._sent += 1  # Dask would take two equal calls for one
        parcel = self._parcel if with_parcel else None
        try:
            future = self._executor.submit(_call, self._token, parcel, task.function, task.args, self._sent)
        except Exception as error:
            raise SimulationError(f"the executor takes no more work ({error}); start it again") from error
        self._running[future] = task

    def collect(self, wait: bool) -> list[Outcome]:
        if time.monotonic() > self._recount_at:
            with suppress(OSError):  # a lost scheduler shows in the tasks
                self.size = max(1, _size_of(self._executor))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        outcomes = []
        for future in futures.wait(self._running, 0.1 if wait else 0, futures.FIRST_COMPLETED).done:
            task = self._running.pop(future)
            try:
                value = future.result()
            except (Exception, futures.CancelledError) as error:
                lost = SimulationError(f"the executor lost {task.tag} ({type(error).__name__}: {error})")
                value = died_every_time(task) if type(error).__name__ == "KilledWorker" else lost
            if isinstance(value, _NotHere):
                self.submit(task, with_parcel=True)
            else:
                outcomes.append((task.tag, value))
        return outcomes

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        _received.pop(self._token, None)


@contextmanager
def connect(scheduler: str | None) -> Iterator[futures.Executor | None]:
    """The executor at a Dask scheduler's address, or that of the MPI job for "mpi"."""
    if scheduler is None:
        yield None
    elif scheduler == "mpi":
        with require("mpi4py.futures", "mpi").MPIPoolExecutor() as executor:
            yield executor
    else:
        distributed = require("distributed", "cluster")
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {quote(scheduler)} ({error}); start one with `dask scheduler`"
            ) from None
        with client:
            try:
                client.wait_for_workers(1, timeout=CONNECT_SECONDS)
            except TimeoutError:
                warn(f"the scheduler has no workers yet, so the run waits; start some with `dask worker {scheduler}`")
            yield client.get_executor(pure=False)
