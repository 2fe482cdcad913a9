"""A word to the user whose exact run is heading for many minutes, if `split` would be far faster."""

import math

from rdmepar.errors import warn
from rdmepar.run import stopwatch
from rdmepar.run.job import Job
from rdmepar.run.observers import Observer, Status
from rdmepar.solvers.trajectory import Trajectory
from rdmepar.system.firing.chemistry import firing_rate

# Seconds, and a factor.
_LONG = 300
_FAR_FASTER = 5
_FIRST_LOOK = 10**6  # firings; each later look comes after four times as many


class Advice(Observer):
    def __init__(self, path: Trajectory, job: Job) -> None:
        self._path = path
        self._job = job
        self._next_look = float(_FIRST_LOOK)
        self._since: tuple[float, int] | None = None  # seconds and firings, once the kernel has been compiled

    def tick(self, status: Status) -> None:
        firings = self._path.solver.firings
        if self._since is None:
            if firings:
                self._since = stopwatch.busy(), firings
        elif firings - self._since[1] >= self._next_look:
            self._next_look *= 4
            self._look((stopwatch.busy() - self._since[0]) / (firings - self._since[1]))

    def _look(self, seconds_per_firing: float) -> None:
        system = self._job.system
        now = self._path.solver.time
        state = self._path.state()
        rest = self._job.times[-1] - now
        seconds = rest * firing_rate(system, now, state) * seconds_per_firing
        if seconds > _LONG:
            from rdmepar.solvers.split.solver import expected_seconds

            factor = seconds / expected_seconds(system, now, state, rest)
            self._next_look *= 4
            if factor > _FAR_FASTER:
                self._next_look = math.inf
                warn(
                    f"this exact run is heading for {seconds / 60:,.0f} more minutes; method='split' (--method split) "
                    f"is approximate, and may be some {float(f'{factor:.1g}'):,.0f} times as fast"
                )
