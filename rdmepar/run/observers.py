"""What watches a run: each observer by its own schedule, in the model's time or on the wall clock."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdmepar.progress import Progress
from rdmepar.solvers.interface import Restart
from rdmepar.system.readout import Frames, Readout
from rdmepar.system.state import State

_VALUES_AT_ONCE = 2**19  # in the states that wait to be read out together: 4 MB


class Status(NamedTuple):
    """How far a run has come."""

    activity: str
    share: float  # of that activity
    restart_point: Callable[[], Restart | None] = lambda: None  # gives a point to resume from, if there is one now


class Observer:
    """Watches a path, and never changes it. A subclass overrides what it needs."""

    next_time = math.inf  # of the model, at which it wants to see the state

    def observe(self, state: State) -> str | None:
        """Take the state at `next_time`, and move that on. Return a reason to stop the run, or None."""
        raise NotImplementedError

    def tick(self, status: Status) -> None:
        """Do what is due by the wall clock. This is called many times a second."""

    def flush(self) -> None:
        """Hand on all that it has gathered. This is called before a checkpoint, and however the run ends."""


class FrameRecorder(Observer):
    """Reads out the fields and the totals at each of `times`, and hands them to `store` in turn."""

    def __init__(self, readout: Readout, times: np.ndarray, store: Callable[[Frames], None]) -> None:
        self._readout = readout
        self._times = times
        self._store = store
        self._schedule = iter([*times.tolist(), math.inf])
        self._states: list[State] = []
        self._stored = 0
        self.next_time = next(self._schedule)

    def observe(self, state: State) -> None:
        self._states.append(state)
        self.next_time = next(self._schedule)
        if len(self._states) * state.counts.size >= _VALUES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if not self._states:
            return
        states = State.stack(self._states)
        times = self._times[self._stored : self._stored + len(self._states)]
        self._stored += len(times)
        self._states = []
        self._store(self._readout.frames(times, states))


class ProgressReporter(Observer):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def tick(self, status: Status) -> None:
        self._progress(status.activity, status.share)
