"""The state at a time within a step. It is found on a copy, so the path does not depend on the outputs.

The reactions are the path's own, up to that time, so every total moves as along one path. But the path's diffusion
has already run to the middle of the step. So for a time before that, a second copy diffuses only that far, and says
where the molecules are.
"""

import functools
import math

import numpy as np

from rdmepar.operators.diffusion.jump_rates import JumpRates
from rdmepar.operators.interface import WorkingState
from rdmepar.solvers.split.composition import Composition, Epoch, Outcome
from rdmepar.system import amounts

_BISECTIONS = 24  # to find when a condition turns true, to within 6e-8 of a step
_MOST_TO_NUMBER = 2**52  # molecules, up to which a running sum of counts is exact


def key_for(seed: int, purpose: object) -> int:
    return int(amounts.derive(seed, "split", purpose)[0])


class DenseOutput:
    """The states within one step.

    Args:
        start: The state with which the step begins.
        number: That of the step in its epoch.
        lag: By how much the diffusion of `start` is behind its reactions.
    """

    def __init__(
        self, composition: Composition, jumps: JumpRates, epoch: Epoch, start: WorkingState, number: int, lag: float
    ) -> None:
        self._composition = composition
        self._jumps = jumps
        self._epoch = epoch
        self._start = start
        self._number = number
        self._lag = lag
        self._half = epoch.step / 2
        self._mobile_pools = np.flatnonzero(jumps.table_of >= 0)

    @functools.cached_property
    def time_to_stop(self) -> float:
        """The time into the step at which a condition turns true or a fault comes. It is infinite if none does."""
        if not self._stops_by(self._epoch.step):
            return math.inf
        early = 0.0
        late = self._epoch.step
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            if self._stops_by(middle):
                late = middle
            else:
                early = middle
        return late

    def after(self, span: float) -> tuple[WorkingState, Outcome]:
        """Return the state so far into the step, and what has happened in that time."""
        state, outcome = self._reacted(span)
        # A condition on a region must still hold in the state that its event acts on.
        needs_these_places = outcome.is_triggered and self._composition.audit.has_regional_totals
        if outcome.fault is not None or needs_these_places or not len(self._mobile_pools):
            return state, outcome
        if span >= self._half:
            epoch = self._epoch._replace(key=key_for(self._epoch.key, "after"), totals=state.totals)
            self._run(state, epoch, lead=span - self._half, span=0.0)
        else:
            placed = self._composition.copy(self._start)
            epoch = self._epoch._replace(key=key_for(self._epoch.key, "before"))
            if self._run(placed, epoch, lead=self._lag + span, span=span).fault is None:
                take_places(state, placed, self._jumps, amounts.generator(self._epoch.key, self._number, span))
        return state, outcome

    def _run(self, state: WorkingState, epoch: Epoch, lead: float, span: float) -> Outcome:
        return self._composition.run(state, epoch, self._number, 1, lead, span)

    def _stops_by(self, span: float) -> bool:
        outcome = self._reacted(span)[1]
        return outcome.is_triggered or outcome.fault is not None

    @functools.cached_property
    def _diffused(self) -> WorkingState:
        """The state after the path's own diffusion, which reaches to the middle of the step."""
        state = self._composition.copy(self._start)
        if len(self._mobile_pools):
            self._run(state, self._epoch, lead=self._lag + self._half, span=0.0)
        return state

    def _reacted(self, span: float) -> tuple[WorkingState, Outcome]:
        if span == 0:
            return self._composition.copy(self._start), Outcome()
        state = self._composition.copy(self._diffused)
        return state, self._run(state, self._epoch, lead=0.0, span=span)


def take_places(path: WorkingState, placed: WorkingState, jumps: JumpRates, random: np.random.Generator) -> None:
    """Put the path's mobile molecules where `placed` has them, but keep its totals in each connected part of the mesh.

    What `placed` has too many of goes at random. What it lacks comes from where the path has some.
    """
    for pool in np.flatnonzero(jumps.table_of >= 0):
        wanted = path.counts[pool]
        counts = placed.counts[pool]
        parts = jumps.parts[jumps.table_of[pool]]
        excess = np.bincount(parts, counts - wanted)
        for part in np.flatnonzero(excess):
            number = int(abs(excess[part]))
            if excess[part] > 0:
                counts -= _some_molecules(number, np.where(parts == part, counts, 0.0), random)
            else:
                counts += _some_molecules(number, np.where(parts == part, wanted, 0.0), random)
        path.counts[pool] = counts


def _some_molecules(number: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return so many of the molecules in `counts`, chosen at random. A few are chosen faster by their numbers."""
    ends = np.cumsum(counts)
    if number > len(counts) or ends[-1] > _MOST_TO_NUMBER:
        return amounts.draw_molecules(number, counts, random)
    chosen = random.choice(int(ends[-1]), number, replace=False)
    return np.bincount(np.searchsorted(ends, chosen, "right"), minlength=len(counts))
