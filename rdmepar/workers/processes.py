"""Local worker processes that survive the death of any of them. `multiprocess.Pool` would hang instead."""

import os
import pickle
import signal
import sys
import threading
import time
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import multiprocess
from multiprocess.connection import wait as wait_for

from rdmepar.threads import one_blas_thread
from rdmepar.workers.base import MOST_ATTEMPTS, Outcome, Task, Workers, attempt, died_every_time

# A fork inherits the system and the compiled kernels. Elsewhere than on Linux it is not safe.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def _serve(connection: Any, shared: Any, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    with one_blas_thread(), suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            function, args = pickle.loads(connection.recv_bytes())
            connection.send_bytes(pickle.dumps(attempt(function, shared, args), pickle.HIGHEST_PROTOCOL))


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned process would run the user's script again, unless it has a main guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@dataclass
class _Worker:
    process: Any
    connection: Any
    task: Task | None = None
    attempts: int = 0

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


class Processes(Workers):
    def __init__(self, shared: Any, size: int) -> None:
        self.size, self._shared = size, shared
        self._workers: list[_Worker] = []

    @property
    def has_room(self) -> bool:
        return sum(worker.task is not None for worker in self._workers) < self.size

    def submit(self, task: Task, attempts: int = 0) -> None:
        worker = next((worker for worker in self._workers if worker.task is None), None) or self._start()
        worker.task, worker.attempts = task, attempts + 1
        with suppress(OSError):  # a dead worker is found, and replaced, by `collect`
            worker.connection.send_bytes(pickle.dumps((task.function, task.args), pickle.HIGHEST_PROTOCOL))

    def collect(self, wait: bool) -> list[Outcome]:
        busy = {worker.connection: worker for worker in self._workers if worker.task}
        outcomes = []
        for connection in wait_for(list(busy), 0.1 if wait else 0):
            worker = busy[connection]
            task, worker.task = worker.task, None
            assert task is not None
            try:
                outcomes.append((task.tag, pickle.loads(connection.recv_bytes())))
            except (EOFError, OSError):
                worker.stop()
                self._workers.remove(worker)
                if worker.attempts < MOST_ATTEMPTS:
                    self.submit(task, worker.attempts)
                else:
                    outcomes.append((task.tag, died_every_time(task)))
        return outcomes

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()

    def _start(self) -> _Worker:
        context = multiprocess.get_context(START_METHOD)
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._shared, os.getpid()), daemon=True)
        with _main_hidden():
            process.start()
        theirs.close()
        self._workers.append(_Worker(process, ours))
        return self._workers[-1]
