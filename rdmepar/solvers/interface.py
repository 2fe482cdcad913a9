"""What every solver offers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np


class Restart(NamedTuple):
    time: float
    state: np.ndarray  # a solver gives just its counts
    memory: Any  # whatever else the solver needs to go on, as an array of 64-bit words; None to start afresh
    firings: int  # up to that time


class Solver(Protocol):
    held: np.ndarray  # which conditions hold; a solver clears those that cease to
    on_progress: Callable[[], None]  # called often while it works

    @property
    def time(self) -> float: ...

    @property
    def firings(self) -> int: ...

    def start(self, time: float, counts: np.ndarray, parameters: np.ndarray, memory: np.ndarray | None) -> None: ...

    def advance(self, until: float) -> bool:
        """Go on to `until`; or stop where a condition turns true, and give False."""

    def counts(self) -> np.ndarray: ...

    def facts(self) -> dict[str, Any]:
        """For the result's `stats`."""

    def restart_point(self) -> Restart:
        """The latest point from which `start` gives the very same path."""
