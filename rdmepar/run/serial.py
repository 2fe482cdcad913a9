"""One trajectory on one core."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rdmepar.errors import InputError
from rdmepar.run.job import Job
from rdmepar.run.methods import Parareal, Pde
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.system.path import Path, Restart, Solver


def make_path(job: Job) -> Path:
    # Each solver is imported only when it is used, to keep the start short.
    solver: Solver
    if isinstance(job.method, Pde):
        from rdmepar.coarse.pde import Accuracy, MeanField

        accuracy = Accuracy(job.method.rtol, job.method.atol, krylov=min(1e-3, 10 * job.method.rtol + 1e-10))
        return Path(job.system, MeanField(job.system, accuracy), None)
    if job.method == "nrm":
        from rdmepar.fine.nrm import Nrm

        solver = Nrm(job.system, job.stream_seed)
    else:
        from rdmepar.fine.ssa import make_ssa

        solver = make_ssa(job.system, job.stream_seed)
    return Path(job.system, solver, job.stream_seed)


def warm_up(job: Job) -> None:
    """Compile or load the kernels now, so that each forked worker need not."""
    with suppress(InputError):  # the run itself will report it
        path = make_path(replace(job, method="nrm") if isinstance(job.method, Parareal) else job)
        path.start(0.0, job.first_state())
        path.advance(0.0)


def run_serial(job: Job, monitor: Monitor) -> Ending:
    path, readout, end = make_path(job), job.system.readout, job.times[-1] or 1.0
    solver, point = path.solver, monitor.resume_point()
    if point:
        path.start(point.time, point.state, point.memory)
    else:
        path.start(0.0, path.opening(job.first_state()))
    earlier_events = point.events if point else 0
    states: list[np.ndarray] = []

    def flush() -> None:
        if states:
            times, block = job.times[monitor.recorded :][: len(states)], np.array(states)
            states.clear()
            monitor.add(readout.frames(times, block))

    def restart_point() -> Restart | None:
        flush()
        found = path.restart_point()
        return found._replace(events=found.events + earlier_events) if found else None

    def tick() -> None:
        monitor.tick("simulating", solver.time / end, restart_point)

    solver.on_progress, block = tick, readout.blocks(1)[0].stop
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
    stats = {"events": solver.events + earlier_events, **solver.facts()}
    return Ending(path.output(), stats)
