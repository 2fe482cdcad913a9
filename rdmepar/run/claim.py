"""Keeping a second job from writing the same output."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rdmepar.errors import SimulationError
from rdmepar.files import write_errors

_CLAIMED: dict[tuple[int, Path], object] = {}  # by process, as a file's lock does not keep threads apart


@contextmanager
def claimed(output: Path) -> Iterator[None]:
    """The system frees the claim if this job is killed, and forked workers do not hold it."""
    key = (os.getpid(), output.resolve())
    token = object()
    if _CLAIMED.setdefault(key, token) is not token:
        raise _refusal(output)
    try:
        with _locked(output):
            yield
    finally:
        del _CLAIMED[key]


def _refusal(output: Path) -> SimulationError:
    return SimulationError(f"another job is writing {output}; wait for it, or choose another output")


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    from fasteners import InterProcessLock

    path = output.with_name(f".{output.name}.lock")
    lock = InterProcessLock(path)
    with write_errors(path), suppress(threading.ThreadError):  # a file system without locks
        if not lock.acquire(blocking=False):
            raise _refusal(output)
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes no file that is open, and there it stays
            path.unlink()
        if lock.acquired:
            lock.release()
