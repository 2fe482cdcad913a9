"""`ssa`: the fastest exact solver. It keeps no consistent streams, so parareal cannot use it."""

import functools
from typing import Any

import numpy as np

from rdmepar.fine import candidates, chemistry, mixed, molecules, molecules_kernel
from rdmepar.fine import counts as counts_kernel
from rdmepar.fine.memory import aligned
from rdmepar.fine.random import seed_lanes
from rdmepar.fine.sampler import Sampler, jumps_of
from rdmepar.system.path import Restart
from rdmepar.system.system import System

_list_suits = functools.lru_cache(maxsize=2)(molecules.suits)


def make_ssa(system: System, seed: int) -> "mixed.Mixed | Ssa":
    return mixed.Mixed(system, seed) if mixed.suits(system) else Ssa(system, seed)


class Ssa(Sampler):
    """Runs in epochs. Each takes the kernel that suits the counts at its start, and random numbers of its own.

    An epoch ends after so many steps, or when its bounds fail, but never at an output. So the path does not depend on
    the output times, and the start of an epoch is a whole checkpoint.
    """

    STREAM = "Ssa"

    def __init__(self, system: System, seed: int, allow_list: bool = True) -> None:
        super().__init__(system, seed)
        self._may_list = allow_list and _list_suits(system)
        self._epoch = 0

    def facts(self) -> dict[str, Any]:
        return {"kernel": "molecule list" if self._list else "counts"}

    def counts(self) -> np.ndarray:
        flat = self._list.state.slots["count"][:-2] if self._list else self._tree.counts
        return flat.astype(float).reshape(self.system.shape)

    def restart_point(self) -> Restart:
        return self._epoch_start

    def _recall(self, memory: np.ndarray) -> None:
        if len(memory):
            self._epoch, self._span = int(memory[0]), float(memory[1:].view(float)[0])

    def _plan(self, counts: np.ndarray) -> None:
        memory = np.array([self._epoch, np.float64(self._span).view(np.uint64)], np.uint64)
        self._epoch_start = Restart(self.time, counts.copy(), memory, self.events)
        random = np.zeros((4, candidates.SIZE if self._may_list else 1), np.uint64)
        seed_lanes(random, *self.key, self._epoch)
        self._epoch += 1
        self._list = molecules.plan(self, counts, random) if self._may_list else None
        if not self._list:
            steps = max(2**16 if self._may_list else 2**22, 4 * counts.size + 30 * self.coefficients.size)
            self._tree, self._is_new = self._count_tree(counts, random[:, :1].copy(), steps), True

    def _count_tree(self, counts: np.ndarray, random: np.ndarray, steps: int) -> counts_kernel.Counts:
        scales = np.hstack([self.system.diffusion.leaving, self.coefficients])
        first_leaf, size = counts_kernel.tree_shape(scales.size)
        return counts_kernel.Counts(
            *(self.progress, self.network, jumps_of(self.system), random, scales.ravel()),
            *(aligned(size, np.dtype(float)), np.zeros(2), np.array([steps]), counts.flatten(), self.totals, self.held),
            *np.array([counts.shape[1], scales.shape[1], first_leaf], np.uint64),
        )

    def _run(self, until: float) -> None:
        if not self._list:
            is_new, self._is_new = self._is_new, False
            counts_kernel.advance(self._tree, until, is_new)
            return
        molecules_kernel.advance(self._list.state, until)
        if self._now["status"] == chemistry.REPLAN and self._list.resize():
            self._now["status"] = chemistry.RUNNING
