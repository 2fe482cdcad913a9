"""The state at a time within a step, from a copy of the path, which therefore does not depend on the outputs.

The reactions are the path's own, up to that time, so every total moves as along one path. In the first half of a step
they start from places that the molecules reach only later. There, the places come from a second branch.
"""

import functools

import numpy as np

from rdmepar.solvers.split.stepper import Outcome, State, Stepper
from rdmepar.system import amounts
from rdmepar.system.conservation import groups_of
from rdmepar.system.system import System


def key_for(seed: int, purpose: object) -> int:
    return int(amounts.derive(seed, "split", purpose)[0])


@functools.lru_cache(maxsize=1)
def _mobile_groups(system: System) -> np.ndarray:
    """(mobile pools, subvolumes): a number for each connected part."""
    groups = groups_of(system).T[system.diffusion.leaving.any(axis=0)]
    return np.unique(groups, return_inverse=True)[1].reshape(groups.shape)


class Branches:
    """Of the step `number`, which begins with `state`, whose diffusion lags by `lag`."""

    def __init__(
        self, system: System, stepper: Stepper, state: State, key: int, number: int, lag: float, totals: np.ndarray
    ) -> None:
        self._system, self._stepper, self._start, self._lag = system, stepper, state, lag
        self._key, self._number, self._totals = key, number, totals
        self._half, self._is_mobile = float(stepper.order["step"]) / 2, stepper.layout.lattices.of_pool >= 0

    def stops_by(self, span: float) -> bool:
        outcome = self._reacted(span)[1]
        return outcome.is_triggered or outcome.fault is not None

    def after(self, span: float) -> tuple[State, Outcome]:
        state, outcome = self._reacted(span)
        if outcome.fault is not None or not self._is_mobile.any():
            return state, outcome
        if span >= self._half:
            self._stepper.run(state, key_for(self._key, "after"), self._number, 1, span - self._half, 0.0, state.totals)
        else:
            placed, key = self._start.copy(), key_for(self._key, "before")
            if self._stepper.run(placed, key, self._number, 1, self._lag + span, span, self._totals).fault is None:
                state.counts[self._is_mobile] = self._with_totals_of(state, placed, span)
        return state, outcome

    @functools.cached_property
    def _diffused(self) -> State:
        state = self._start.copy()
        if self._is_mobile.any():
            self._stepper.run(state, self._key, self._number, 1, self._lag + self._half, 0.0, self._totals)
        return state

    def _reacted(self, span: float) -> tuple[State, Outcome]:
        if span == 0:
            return self._start.copy(), Outcome(0, 0, False, None)
        state = self._diffused.copy()
        return state, self._stepper.run(state, self._key, self._number, 1, 0.0, span, self._totals)

    def _with_totals_of(self, path: State, placed: State, span: float) -> np.ndarray:
        """Molecules that `placed` has too many of go at random. Those that it lacks come from where the path has some."""
        wanted, counts = path.counts[self._is_mobile], placed.counts[self._is_mobile]
        groups = _mobile_groups(self._system)[:, self._stepper.layout.blocks.order]
        excess = np.bincount(groups.ravel(), (counts - wanted).ravel())
        random = amounts.generator(self._key, self._number, span)
        for pool, row in enumerate(groups):
            parts = np.unique(row[excess[row] != 0])
            for part in parts:
                inside, is_over = np.flatnonzero(row == part), excess[part] > 0
                chosen = amounts.draw_molecules(
                    int(abs(excess[part])), (counts if is_over else wanted)[pool, inside], random
                )
                counts[pool, inside] += -chosen if is_over else chosen
        return counts
