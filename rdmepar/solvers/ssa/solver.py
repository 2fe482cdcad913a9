"""Choosing a kernel of `ssa`, and running it."""

import functools
from typing import Any

import numpy as np

from rdmepar.kernels.memory import aligned
from rdmepar.kernels.random import seed_lanes
from rdmepar.solvers import chemistry
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.sampler import Sampler, jumps_of
from rdmepar.solvers.ssa import direct, sum_tree
from rdmepar.solvers.ssa.molecule_list import candidates, kernel, plan
from rdmepar.system.system import System

_STEPS_IN_AN_EPOCH, _STEPS_UNTIL_A_LIST_IS_TRIED = 2**22, 2**16
_STEPS_PER_COUNT, _STEPS_PER_REACTION = 4, 30  # at least, to outweigh the planning
_list_suits = functools.lru_cache(maxsize=2)(plan.suits)


def make_ssa(system: System, seed: int) -> "direct.DirectSolver | SsaSolver":
    return direct.DirectSolver(system, seed) if direct.suits(system) else SsaSolver(system, seed)


class SsaSolver(Sampler):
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
        self._epoch_start = Restart(self.time, counts.copy(), memory, self.firings)
        random = np.zeros((4, candidates.SIZE if self._may_list else 1), np.uint64)
        seed_lanes(random, *self.key, self._epoch)
        self._epoch += 1
        self._list = plan.plan(self, counts, random) if self._may_list else None
        if not self._list:
            steps = _STEPS_UNTIL_A_LIST_IS_TRIED if self._may_list else _STEPS_IN_AN_EPOCH
            steps = max(steps, _STEPS_PER_COUNT * counts.size + _STEPS_PER_REACTION * self.coefficients.size)
            self._tree, self._is_new = self._count_tree(counts, random[:, :1].copy(), steps), True

    def _count_tree(self, counts: np.ndarray, random: np.ndarray, steps: int) -> sum_tree.Counts:
        scales = np.hstack([self.system.diffusion.leaving, self.coefficients])
        first_leaf, size = sum_tree.tree_shape(scales.size)
        return sum_tree.Counts(
            progress=self.progress,
            network=self.network,
            jumps=jumps_of(self.system),
            random=random,
            scales=scales.ravel(),
            tree=aligned(size, np.dtype(float)),
            next_time=np.zeros(2),
            steps_left=np.array([steps]),
            counts=counts.flatten(),
            totals=self.totals,
            held=self.held,
            pools=np.uint64(counts.shape[1]),
            width=np.uint64(scales.shape[1]),
            first_leaf=np.uint64(first_leaf),
        )

    def _run(self, until: float) -> None:
        if not self._list:
            is_new, self._is_new = self._is_new, False
            sum_tree.advance(self._tree, until, is_new)
            return
        kernel.advance(self._list.state, until)
        if self._now["status"] == chemistry.REPLAN and self._list.resize():
            self._now["status"] = chemistry.RUNNING
