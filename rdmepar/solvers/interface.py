"""What every solver offers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rdmepar.system.state import State


class Restart(NamedTuple):
    """A point from which a path can go on."""

    time: float
    state: State
    memory: Any  # whatever else the solver needs, as an array of uint64; None to start afresh
    firings: int  # up to that time


class Solver(Protocol):
    """Advances a state between events."""

    held: np.ndarray  # which conditions hold; a solver clears those that cease to
    on_progress: Callable[[], None]  # called often while it works

    @property
    def time(self) -> float: ...

    @property
    def firings(self) -> int: ...

    def start(self, time: float, state: State, memory: np.ndarray | None) -> None:
        """Take up a state, without changing it."""

    def advance(self, until: float) -> bool:
        """Go on to `until` and return True; or stop where a condition turns true, and return False."""

    def state(self) -> State:
        """Return the present state, which the caller may change."""

    def facts(self) -> dict[str, Any]:
        """Return what the result's `stats` are to say of it."""

    def restart_point(self) -> Restart:
        """Return the latest point from which `start` gives the very same path."""
