"""What a worker does for a batch."""

import functools
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmepar.errors import InputError, SimulationError
from rdmepar.fine import lanes
from rdmepar.model.model import Model
from rdmepar.run.job import Job, prepare
from rdmepar.run.methods import Method
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.run.simulate import Labels, run, run_to_file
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
    return prepare(plan.models[case], plan.times, plan.method, 0, plan.record)


def runs_side_by_side(job: Job) -> bool:
    return job.method == "ssa" and lanes.suits(job.system)


def run_seeds(plan: Plan, case: int, seeds: list[int], files: list[Path] | None) -> list[Done | Exception]:
    """With `files`, each run goes straight to its own, and can be resumed part way."""
    job = job_for(plan, case)
    if len(seeds) > 4 and runs_side_by_side(job) and (together := _side_by_side(job, seeds)):
        return together
    outcomes: list[Done | Exception] = []
    for index, seed in enumerate(seeds):
        try:
            outcomes.append(_alone(plan, case, replace(job, seed=seed), files[index] if files else None))
        except (InputError, SimulationError) as error:
            outcomes.append(error)
    return outcomes


def _alone(plan: Plan, case: int, job: Job, file: Path | None) -> Done:
    if file:
        run_to_file(job, Labels(plan.models[case], job), file, True, plan.checkpoint_every, None)
        return Done(None, None)
    monitor = Monitor(job.system.readout, len(job.times))
    ending = run(job, monitor)
    return Done(monitor.frames, ending)


def _side_by_side(job: Job, seeds: list[int]) -> list[Done | Exception] | None:
    began = time.perf_counter()
    outcome = lanes.run_side_by_side(job.system, seeds, job.times)
    if outcome is None:
        return None
    stats = {"kernel": "one subvolume", "seconds": (time.perf_counter() - began) / len(seeds)}
    return [
        Done(job.system.readout.frames(job.times, states), Ending(states[-1].copy(), {"events": int(events), **stats}))
        for states, events in zip(*outcome, strict=True)
    ]
