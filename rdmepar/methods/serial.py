"""Methods that drive one solver from the start to the end."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rdmepar.methods.interface import Method
from rdmepar.run.job import Job
from rdmepar.run.loop import follow
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.run.observers import FrameRecorder, Observer, Status
from rdmepar.solvers.interface import Restart, Solver
from rdmepar.solvers.trajectory import Trajectory


class Serial(Method):
    def solver(self, job: Job) -> Solver:
        raise NotImplementedError

    def observers(self, job: Job, path: Trajectory) -> list[Observer]:
        """Return those that this method adds to the frames, the progress and the checkpoints."""
        return []

    def trajectory(self, job: Job) -> Trajectory:
        return Trajectory(job.system, self.solver(job), job.stream_seed if self.is_stochastic else None)

    def warm_up(self, job: Job) -> None:
        path = self.trajectory(job)
        path.start(job.system.origin, self.first_state(job))
        path.advance(job.system.origin)

    def run(self, job: Job, monitor: Monitor) -> Ending:
        path = self.trajectory(job)
        point = monitor.resume_point(job.system.blank)
        if point is None:
            point = Restart(job.system.origin, path.opening(self.first_state(job)), None, 0)
        return run_to_the_end(path, job, monitor, point, self.observers(job, path))


def run_to_the_end(
    path: Trajectory,
    job: Job,
    monitor: Monitor,
    point: Restart,
    more_observers: Sequence[Observer] = (),
    pack: Callable[[Any], np.ndarray] = np.asarray,
) -> Ending:
    """Run a job on from `point`. `pack` makes what a checkpoint holds of the solver's memory."""
    solver = path.solver
    path.start(point.time, point.state, point.memory)
    if kept := monitor.recall("triggers"):
        path.trigger_times = [time for time in kept["times"].tolist() if time <= point.time]
    recorder = FrameRecorder(job.system.readout, job.times[monitor.recorded :], monitor.add)
    observers = [recorder, *more_observers, *monitor.observers]

    def restart_point() -> Restart | None:
        for observer in observers:
            observer.flush()
        if path.trigger_times:
            monitor.keep("triggers", {"times": path.trigger_times})
        found = path.restart_point()
        if found is None:
            return None
        return found._replace(memory=pack(found.memory), firings=found.firings + point.firings)

    def status() -> Status:
        return Status("simulating", (solver.time - job.system.origin) / (job.span or 1.0), restart_point)

    reason = follow(path, float(job.times[-1]), observers, status)
    stats = {"events": solver.firings + point.firings, **solver.facts()}
    if reason:
        stats["stopped_by"] = reason
    return Ending(path.output(), stats, None, tuple(path.trigger_times), solver.time if reason else None)
