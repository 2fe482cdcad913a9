"""What every method answers for itself."""

from collections.abc import Collection
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from rdmepar.errors import InputError
from rdmepar.run.job import Job, digest
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.system import amounts
from rdmepar.system.readout import Frames
from rdmepar.system.state import State
from rdmepar.system.system import System


@dataclass
class Method:
    """A way to run a job. Its fields are its options, and the keys of its table in the model file."""

    name: ClassVar[str]
    # The options that a result depends on, in the order in which checkpoints digest them. Never change a released one.
    DIGESTED: ClassVar[tuple[str, ...]] = ()
    is_stochastic: ClassVar[bool] = True
    fires_each_event: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False  # for one run
    runs_continuous: ClassVar[bool] = False  # whether it runs continuous species, variables and rates of parameters

    @property
    def has_whole_counts(self) -> bool:
        return self.is_stochastic

    def options(self) -> dict[str, Any]:
        return {option: getattr(self, option) for option in self.DIGESTED}

    def earlier_forms(self) -> list[Self]:
        """What the same arguments meant in earlier releases."""
        return []

    def as_stored(self, digests: Collection[str]) -> Self:
        """The form in which it takes up a checkpoint with one of these digests of its method."""
        return next((form for form in self.earlier_forms() if digest(form.name, form.options()) in digests), self)

    def check(self, system: System) -> None:
        """Raise an InputError for a model that it cannot run."""
        if system.partition is None or self.runs_continuous:
            return
        readout = system.readout
        found = [f"the continuous species {name}" for name in readout.species if name in readout.continuous]
        potentials = [membrane.name for membrane in system.circuit.membranes] if system.circuit else []
        found = [f"the membrane potential {name}" for name in potentials] + found
        for variable in (one for one in readout.variables if one.name not in potentials):
            found.append(f"the {'rate of the parameter' if variable.is_parameter else 'variable'} {variable.name}")
        more = f", nor {len(found) - 3} more such" if len(found) > 3 else ""
        raise InputError(
            f"{self.name} runs only whole molecules, and not {' or '.join(found[:3])}{more}; use method 'split', which "
            "keeps the noise of the discrete species, or 'pde'"
        )

    def first_state(self, job: Job) -> State:
        return amounts.random_start(job.system, job.stream_seed) if self.is_stochastic else job.system.expected_start

    def warm_up(self, job: Job) -> None:
        """Compile or load its kernels now, so that each forked worker need not."""

    def run(self, job: Job, monitor: Monitor) -> Ending:
        raise NotImplementedError

    def on(self, workers: int | None, executor: Executor | None) -> Self:
        """The same, for one run that is given these."""
        return self

    def for_ensemble(self) -> tuple[Self, int | None, Executor | None]:
        """The same on one core, as the runs fill the machine; and any workers and executor that it had been given."""
        return self, None, None

    def best_batch(self, job: Job) -> int:
        """How many runs `run_together` should be given; 1 if it gains nothing."""
        return 1

    def run_together(self, job: Job, seeds: list[int]) -> list[tuple[Frames, Ending]] | None:
        """Several runs, faster than in turn; or None."""
        return None

    @classmethod
    def read_convergence(cls, plain: dict[str, Any]) -> Any:
        """The `convergence` of one of its results, from what a file holds of it."""
        raise NotImplementedError
