"""`method="split"`"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self

from rdmepar import limits, units
from rdmepar.errors import checks_keywords
from rdmepar.machine import available_cores
from rdmepar.methods.serial import Serial
from rdmepar.operators.interface import Operator
from rdmepar.run.job import Job
from rdmepar.solvers.interface import Solver
from rdmepar.solvers.split.solver import SplitSolver


@checks_keywords
@dataclass
class Split(Serial):
    """Operator splitting: approximate, threaded, and far faster than `ssa` where molecules are abundant.

    Attributes:
        step: A time. By default it is chosen from the model, and follows it through the run. ``result.stats["step"]``
            is the one that was taken most often; halve it to check a result.
        threads: By default the cores that this job may use, or one in an ensemble. The path does not depend on them.
            A model with continuous quantities uses one.
    """

    name = "split"
    DIGESTED = ("step",)
    fires_each_event = False
    runs_continuous = True

    step: Any = None
    threads: int | None = None

    def __post_init__(self) -> None:
        self.step = None if self.step is None else units.positive(self.step, units.TIME, "step")
        self.threads = None if self.threads is None else units.whole(self.threads, "threads", 1, limits.WORKERS)

    def solver(self, job: Job) -> Solver:
        if job.system.partition:
            from rdmepar.solvers.split.hybrid.solver import HybridSolver

            return HybridSolver(job.system, job.stream_seed, self.step)
        threads = self.threads or available_cores()
        return SplitSolver(job.system, job.stream_seed, self.step, threads, self.more_operators(job))

    def more_operators(self, job: Job) -> list[Operator]:
        """Return the operators that run between the diffusion and the reactions of a model that is all discrete."""
        return []

    def warm_up(self, job: Job) -> None:
        path = self.trajectory(job)
        path.start(job.system.origin, self.first_state(job))
        path.advance(job.system.origin * (1 + 1e-15) + 1e-300)

    def on(self, workers: int | None, executor: Executor | None) -> Self:
        return replace(self, threads=self.threads or workers)

    def for_ensemble(self) -> tuple[Self, int | None, Executor | None]:
        return replace(self, threads=self.threads or 1), None, None
