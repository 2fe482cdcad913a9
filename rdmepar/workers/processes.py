"""Local worker processes that survive the death of any of them. `multiprocess.Pool` would hang instead."""

import functools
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

from rdmepar.threads import one_blas_thread, one_blas_thread_in_children
from rdmepar.workers.base import MOST_ATTEMPTS, Outcome, Task, Workers, attempt, died_every_time

# A fork inherits the system and the compiled kernels. Elsewhere than on Linux it is not safe.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_MOST_HANDLES = 60 if sys.platform == "win32" else 2**20  # in one wait


def _serve(connection: Any, inherited: list[Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, OSError, KeyboardInterrupt):
        shared = inherited[0] if inherited else pickle.loads(connection.recv_bytes())
        while True:
            function, args = pickle.loads(connection.recv_bytes())
            with one_blas_thread():
                outcome = attempt(function, shared, args)
            connection.send_bytes(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))


def _die_with_parent() -> None:
    multiprocess.parent_process().join()
    os._exit(1)


def _survive_broken_pipes() -> None:
    """Gmsh undoes this behind Python's back, and a message to a dead worker would then kill us without a word."""
    with suppress(AttributeError, ValueError):  # on Windows, and off the main thread
        if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _ready(connections: list[Any], seconds: float) -> list[Any]:
    if len(connections) <= _MOST_HANDLES:
        return wait_for(connections, seconds)
    deadline, groups = time.monotonic() + seconds, range(0, len(connections), _MOST_HANDLES)
    while True:
        ready = [one for first in groups for one in wait_for(connections[first : first + _MOST_HANDLES], 0)]
        if ready or time.monotonic() >= deadline:
            return ready
        time.sleep(0.002)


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
    sender: threading.Thread | None = None

    def send(self, *messages: bytes) -> None:
        with suppress(OSError):  # a dead worker is found, and replaced, by `collect`
            for message in messages:
                self.connection.send_bytes(message)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        if self.sender:
            self.sender.join()
        self.connection.close()


class Processes(Workers):
    def __init__(self, shared: Any, size: int) -> None:
        self.size, self._shared = size, shared
        self._workers: list[_Worker] = []
        _survive_broken_pipes()

    @property
    def has_room(self) -> bool:
        return sum(worker.task is not None for worker in self._workers) < self.size

    def submit(self, task: Task, attempts: int = 0) -> None:
        message = pickle.dumps((task.function, task.args), pickle.HIGHEST_PROTOCOL)
        idle = next((worker for worker in self._workers if worker.task is None), None)
        worker = idle or self._start()
        worker.task, worker.attempts = task, attempts + 1
        if idle or START_METHOD == "fork":
            worker.send(message)
        else:  # it reads nothing until it has started, and the next worker must not wait for that
            worker.sender = threading.Thread(target=worker.send, args=(self._parcel, message), daemon=True)
            worker.sender.start()

    @functools.cached_property
    def _parcel(self) -> bytes:
        return pickle.dumps(self._shared, pickle.HIGHEST_PROTOCOL)

    def collect(self, wait: bool) -> list[Outcome]:
        busy = {worker.connection: worker for worker in self._workers if worker.task}
        outcomes = []
        for connection in _ready(list(busy), 0.1 if wait else 0):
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
        inherited = [self._shared] if START_METHOD == "fork" else []
        process = context.Process(target=_serve, args=(theirs, inherited), daemon=True)
        with _main_hidden(), one_blas_thread_in_children():
            process.start()
        theirs.close()
        self._workers.append(_Worker(process, ours))
        return self._workers[-1]
