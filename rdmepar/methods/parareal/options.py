"""What the two forms of parareal read of the method's options."""

from concurrent.futures import Executor
from typing import Any, Protocol

from rdmepar.run.job import Job
from rdmepar.system.state import State


class Options(Protocol):
    """`Parareal` has these, and says what they mean."""

    slices: int | None
    workers: int | None
    tolerance: float | None
    max_iterations: int | None
    streams: str
    average: float
    reference: bool
    mismatch: float
    coarse: str
    executor: Executor | None
    overlap: Any

    def first_state(self, job: Job) -> State: ...
