"""The gaps at the joins of a parareal path, set against the model's own noise.

The noise is what the fine solver adds to the coarse one over a slice, so the first iteration scores about 1, and a path
without gaps 0. It is capped at Poisson's, lest a poor coarse solver pass for a noisy model. Each pool is judged in
total, in a few blocks of space and by subvolume, and the worst counts.
"""

import math

import numpy as np
import scipy.sparse as sp

from rdmepar.solvers.conditions import conditions_at
from rdmepar.system.system import System

_HALVINGS = 4
_FEW = 20  # molecules in all


def _blocks(points: np.ndarray) -> sp.csr_matrix:
    parts = [np.arange(len(points))]
    for _ in range(min(_HALVINGS, int(math.log2(len(points))))):
        ordered = [
            part[np.argsort(points[part, np.ptp(points[part], axis=0).argmax()], kind="stable")] for part in parts
        ]
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    return sp.csr_matrix((np.ones(len(points)), np.concatenate(parts), np.cumsum([0, *map(len, parts)])))


class Mismatch:
    def __init__(self, system: System, joins: list[float]) -> None:
        self._system, self._joins, self._blocks = system, joins, _blocks(system.points)

    def __call__(self, ends: list[np.ndarray], starts: list[np.ndarray], coarse_ends: list[np.ndarray]) -> float:
        system = self._system
        gaps = noise = poisson = np.zeros((3, system.shape[1]))
        for time, end, start, coarse in zip(self._joins, ends, starts, coarse_ends, strict=True):
            if self._is_decisive(time, end, start):
                return math.inf
            gaps, noise = gaps + self._squares(end - start), noise + self._squares(end - coarse)
            poisson = poisson + system.counts(end).sum(axis=0) + 0.25
        return float(np.sqrt(gaps / (np.minimum(noise, poisson) + 1e-6)).max())

    def _is_decisive(self, time: float, end: np.ndarray, start: np.ndarray) -> bool:
        """One such gap can revive an extinct species, or fire an event twice, however small it is on average."""
        system, parameters = self._system, self._system.parameters_in(end)
        first, second = (system.counts(state).sum(axis=0) for state in (end, start))
        if np.any((np.minimum(first, second) < _FEW) & (np.abs(first - second) >= 0.5)):
            return True
        if not system.events:
            return False
        network = system.kinetics(parameters)[0]
        holds = [conditions_at(network, time, system.counts(state)) for state in (end, start)]
        return not (np.array_equal(holds[0], holds[1]) and np.array_equal(parameters, system.parameters_in(start)))

    def _squares(self, difference: np.ndarray) -> np.ndarray:
        counts = self._system.counts(difference)
        return np.array(
            [counts.sum(axis=0) ** 2, np.square(self._blocks @ counts).sum(axis=0), np.square(counts).sum(axis=0)]
        )
