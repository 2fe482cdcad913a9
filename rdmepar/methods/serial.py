"""Methods that drive one solver from the start to the end."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdmepar.methods.interface import Method
from rdmepar.run.job import Job
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.solvers.interface import Restart, Solver
from rdmepar.solvers.trajectory import Trajectory


class Serial(Method):
    def solver(self, job: Job) -> Solver:
        raise NotImplementedError

    def trajectory(self, job: Job) -> Trajectory:
        return Trajectory(job.system, self.solver(job), job.stream_seed if self.is_stochastic else None)

    def warm_up(self, job: Job) -> None:
        path = self.trajectory(job)
        path.start(job.system.origin, self.first_state(job))
        path.advance(job.system.origin)

    def run(self, job: Job, monitor: Monitor) -> Ending:
        return self.run_along(self.trajectory(job), job, monitor, lambda: None)

    def run_along(self, path: Trajectory, job: Job, monitor: Monitor, watch: Callable[[], None]) -> Ending:
        point = monitor.resume_point() or Restart(job.system.origin, path.opening(self.first_state(job)), None, 0)
        return follow(path, job, monitor, point, watch=watch)


def follow(
    path: Trajectory,
    job: Job,
    monitor: Monitor,
    point: Restart,
    pack: Callable[[Any], np.ndarray] = np.asarray,
    watch: Callable[[], None] = lambda: None,
) -> Ending:
    """From `point` to the end. `pack` makes what a checkpoint holds of the solver's memory."""
    solver = path.solver
    readout = job.system.readout
    earlier_firings = point.firings
    path.start(point.time, point.state, point.memory)
    if kept := monitor.recall("triggers"):
        path.trigger_times = [time for time in kept["times"].tolist() if time <= point.time]
    states: list[np.ndarray] = []

    def flush() -> None:
        if states:
            times = job.times[monitor.recorded :][: len(states)]
            block = np.array(states)
            states.clear()
            monitor.add(readout.frames(times, block))

    def restart_point() -> Restart | None:
        flush()
        if path.trigger_times:
            monitor.keep("triggers", {"times": path.trigger_times})
        found = path.restart_point()
        return found and found._replace(memory=pack(found.memory), firings=found.firings + earlier_firings)

    def tick() -> None:
        watch()
        monitor.tick("simulating", (solver.time - job.system.origin) / (job.span or 1.0), restart_point)

    solver.on_progress = tick
    block = readout.blocks(1)[0].stop
    try:
        for time in job.times[monitor.recorded :].tolist():
            path.advance(time)
            states.append(path.output())
            if len(states) >= block:
                flush()
            tick()
        path.advance(job.times[-1])  # a resumed run may have had every frame already
    finally:
        flush()
        solver.on_progress = lambda: None  # or the circle would hold the solver's memory until the collector comes
    stats = {"events": solver.firings + earlier_firings, **solver.facts()}
    return Ending(path.output(), stats, None, tuple(path.trigger_times))
