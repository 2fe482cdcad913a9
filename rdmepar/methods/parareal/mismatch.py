"""The gaps at the joins of a parareal path, set against the model's own noise.

The noise is what the fine solver adds to the coarse one over a slice, so the first iteration scores about 1, and a path
without gaps 0. It is capped at Poisson's, lest a poor coarse solver pass for a noisy model. Each pool is judged in
total, in a few blocks of space and by subvolume, and the worst counts.
"""

import math

import numpy as np

from rdmepar.methods.parareal.blocks import halvings
from rdmepar.system.firing.conditions import agree_on_events
from rdmepar.system.state import State
from rdmepar.system.system import System

_FEW = 20  # molecules in all


class Mismatch:
    def __init__(self, system: System, joins: list[float]) -> None:
        self._system = system
        self._joins = joins
        self._blocks = halvings(system.points)[-1]

    def __call__(self, ends: list[State], starts: list[State], coarse_ends: list[State]) -> float:
        system = self._system
        gaps = noise = poisson = np.zeros((3, system.shape[1]))
        for time, end, start, coarse in zip(self._joins, ends, starts, coarse_ends, strict=True):
            if self._is_decisive(time, end, start):
                return math.inf
            gaps = gaps + self._squares(end.counts - start.counts)
            noise = noise + self._squares(end.counts - coarse.counts)
            poisson = poisson + end.counts.sum(axis=0) + 0.25
        return float(np.sqrt(gaps / (np.minimum(noise, poisson) + 1e-6)).max())

    def _is_decisive(self, time: float, end: State, start: State) -> bool:
        """One such gap can revive an extinct species, or fire an event twice, however small it is on average."""
        first, second = (state.counts.sum(axis=0) for state in (end, start))
        is_scarce = np.minimum(first, second) < _FEW
        differs = bool(np.any(is_scarce & (np.abs(first - second) >= 0.5)))
        return differs or not agree_on_events(self._system, time, end, start)

    def _squares(self, counts: np.ndarray) -> np.ndarray:
        return np.array(
            [counts.sum(axis=0) ** 2, np.square(self._blocks @ counts).sum(axis=0), np.square(counts).sum(axis=0)]
        )
