"""What a worker does for a batch."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmepar.errors import InputError, SimulationError
from rdmepar.methods.interface import Method
from rdmepar.model.model import Model
from rdmepar.run.job import Job, prepare
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.simulation import Labels, run, run_to_file
from rdmepar.system.readout import Frames


@dataclass(eq=False)
class Plan:
    """Goes to each worker once."""

    models: list[Model]
    times: np.ndarray
    method: Method
    record: Any
    checkpoint_every: float


class Done(NamedTuple):
    frames: Frames | None  # None if the run is in its file
    ending: Ending | None


@functools.lru_cache(maxsize=2)
def job_for(plan: Plan, case: int) -> Job:
    job = prepare(plan.models[case], plan.times, 0, plan.record)
    plan.method.check(job.system)
    return job


def run_seeds(plan: Plan, case: int, seeds: list[int], files: list[Path] | None) -> list[Done | Exception]:
    """With `files`, each run goes straight to its own, and can be resumed part way."""
    job = job_for(plan, case)
    if together := plan.method.run_together(job, seeds):
        return [Done(*outcome) for outcome in together]
    outcomes: list[Done | Exception] = []
    for index, seed in enumerate(seeds):
        try:
            outcomes.append(_alone(plan, case, replace(job, seed=seed), files[index] if files else None))
        except (InputError, SimulationError) as error:
            outcomes.append(error)
    return outcomes


def _alone(plan: Plan, case: int, job: Job, file: Path | None) -> Done:
    if file:
        run_to_file(job, Labels(plan.models[case], job, plan.method), file, True, plan.checkpoint_every, None)
        return Done(None, None)
    monitor = Monitor(job.system.readout, len(job.times))
    ending = run(job, plan.method, monitor)
    return Done(monitor.frames, ending)
