"""What a serial run would have cost, for the comparison in the summary."""

from rdmepar.errors import InputError
from rdmepar.run import stopwatch
from rdmepar.run.job import Job
from rdmepar.solvers.trajectory import Trajectory
from rdmepar.system.state import State

_SHARE = 1 / 400  # of the span
_ENOUGH_FIRINGS = 1000


def serial_seconds(path: Trajectory, job: Job, state: State, firings: int) -> float:
    """From a short run of `path` at the end of the job, from its last state."""
    end = job.end
    try:
        path.start(end - job.span * _SHARE, state)
        path.advance(path.solver.time)
        began = stopwatch.now()
        path.advance(end)
    except InputError:
        return 0.0
    seconds = stopwatch.now() - began
    fired = path.solver.firings
    return seconds * (firings / fired if fired >= _ENOUGH_FIRINGS else 1 / _SHARE)
