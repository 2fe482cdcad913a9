"""Running tasks on this machine's cores, or on any `concurrent.futures` executor."""

from concurrent.futures import Executor
from typing import Any

from rdmepar import limits, units
from rdmepar.machine import available_cores
from rdmepar.workers.base import Inline, Workers


def open_workers(shared: Any, count: int | None, executor: Executor | None, tasks: int) -> Workers:
    """No more workers than there are `tasks`. `shared` goes to each of them once."""
    if count is not None:
        count = units.whole(count, "workers", 1, limits.WORKERS)
    if executor is not None:
        from rdmepar.workers.executors import OnExecutor

        return OnExecutor(shared, executor, count)
    count = min(count or available_cores(), tasks)
    if count <= 1:
        return Inline(shared)
    from rdmepar.workers.processes import Processes

    return Processes(shared, count)
