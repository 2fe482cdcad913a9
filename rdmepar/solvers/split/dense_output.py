"""The state at a time within a step, from a copy of the path, which therefore does not depend on the outputs.

The reactions are the path's own, up to that time, so every total moves as along one path. In the first half of a step
they start from places that the molecules reach only later. There, the places come from a second branch.
"""

import functools

import numpy as np

from rdmepar.solvers.split.stepper import Outcome, State, Stepper
from rdmepar.system import amounts


def key_for(seed: int, purpose: object) -> int:
    return int(amounts.derive(seed, "split", purpose)[0])


class DenseOutput:
    """Of the step `number`, which begins with `state`, whose diffusion lags by `lag`."""

    def __init__(self, stepper: Stepper, state: State, key: int, number: int, lag: float, totals: np.ndarray) -> None:
        self._stepper = stepper
        self._start = state
        self._lag = lag
        self._key = key
        self._number = number
        self._totals = totals
        self._half = float(stepper.order["step"]) / 2
        self._is_mobile = stepper.layout.jumps.table_of >= 0

    def stops_by(self, span: float) -> bool:
        outcome = self._reacted(span)[1]
        return outcome.is_triggered or outcome.fault is not None

    def after(self, span: float) -> tuple[State, Outcome]:
        state, outcome = self._reacted(span)
        needs_these_places = outcome.is_triggered and self._stepper.has_regional_totals
        if outcome.fault is not None or needs_these_places or not self._is_mobile.any():
            return state, outcome
        if span >= self._half:
            self._stepper.run(state, key_for(self._key, "after"), self._number, 1, span - self._half, 0.0, state.totals)
        else:
            placed = self._start.copy()
            key = key_for(self._key, "before")
            if self._stepper.run(placed, key, self._number, 1, self._lag + span, span, self._totals).fault is None:
                self._take_places(state, placed, span)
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

    def _take_places(self, path: State, placed: State, span: float) -> None:
        """What `placed` has too many of goes at random. What it lacks comes from where the path has some."""
        lattices = self._stepper.layout.jumps
        random = amounts.generator(self._key, self._number, span)
        for pool in np.flatnonzero(self._is_mobile):
            wanted = path.counts[pool]
            counts = placed.counts[pool]
            parts = lattices.parts[lattices.table_of[pool]]
            excess = np.bincount(parts, counts - wanted)
            for part in np.flatnonzero(excess):
                source = (counts if excess[part] > 0 else wanted) * (parts == part)
                counts -= np.sign(excess[part]) * _some_molecules(int(abs(excess[part])), source, random)
            path.counts[pool] = counts


def _some_molecules(number: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    ends = np.cumsum(counts)
    if number > len(counts) or ends[-1] > 2**52:
        return amounts.draw_molecules(number, counts, random)
    chosen = random.choice(int(ends[-1]), number, replace=False)
    return np.bincount(np.searchsorted(ends, chosen, "right"), minlength=len(counts))
