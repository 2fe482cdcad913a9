"""`ssa` for a small network in one subvolume: the direct method.

`side_by_side` does the same arithmetic in the same order for many trajectories, so a seed gives one path in both.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel
from rdmepar.kernels.random import exponential, next_bits, seed_lanes, uniform
from rdmepar.limits import COUNT
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.sampler import Sampler
from rdmepar.solvers.ssa import branchless
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network
from rdmepar.system.system import System

_MOST_REACTIONS = 40  # past this, summing them all for each event costs more than a tree


def suits(system: System) -> bool:
    return system.shape[0] == 1 and 0 < len(system.rates) <= _MOST_REACTIONS and not system.is_timed


class _Single(NamedTuple):
    progress: np.ndarray
    network: Network
    random: np.ndarray
    scales: np.ndarray
    rates: np.ndarray
    running: np.ndarray
    next_time: np.ndarray  # NaN until it is drawn; and its carry
    counts: np.ndarray
    totals: np.ndarray
    held: np.ndarray


@inlined
def _accumulate(s: _Single) -> float:
    total = 0.0
    for r in range(len(s.rates)):
        total += s.rates[r]
        s.running[r] = total
    return total


@inlined
def _refresh(s: _Single, r: int) -> None:
    s.rates[r] = chemistry.propensity(s.network, r, 0, s.counts, 0, 1, s.scales[r], 0.0, s.progress[0])


@kernel
def _advance(s: _Single, until: float) -> None:
    progress = s.progress[0]
    network = s.network
    for r in range(uint64(len(s.rates))):
        _refresh(s, r)
    total = _accumulate(s)
    time = s.next_time[0]
    carry = s.next_time[1]
    if math.isnan(time):
        time, carry = chemistry.add_wait(progress.time, 0.0, exponential(next_bits(s.random, 0)) / total)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != chemistry.RUNNING:
            break
        if time > until:
            progress.time = until
            progress.status = chemistry.REACHED
            break
        progress.time = time
        target = uniform(next_bits(s.random, 0)) * total
        fired = uint64(0)
        for passed in s.running:
            fired += uint64(passed < target)
        chemistry.fire(network, fired, 0, s.counts, 0, 1, progress)
        for i in range(network.reactions[fired].changes, network.reactions[fired].changes_end):
            pool = network.terms[i].pool
            for k in range(network.dependents_at[pool, 0], network.dependents_at[pool, 2]):
                _refresh(s, uint64(network.dependents[k]))
        chemistry.watch_conditions(network, fired, 0, s.totals, s.held, progress)
        progress.firings += 1
        total = _accumulate(s)
        time, carry = chemistry.add_wait(time, carry, exponential(next_bits(s.random, 0)) / total)
    s.next_time[0] = time
    s.next_time[1] = carry


class DirectSolver(Sampler):
    STREAM = "Mixed"

    def __init__(self, system: System, seed: int) -> None:
        super().__init__(system, seed)
        self._random = np.zeros((4, 1), np.uint64)
        self._next_time = np.zeros(2)
        seed_lanes(self._random, *self.key, 0)

    def counts(self) -> np.ndarray:
        return self._state.counts[None].copy()

    def facts(self) -> dict[str, Any]:
        return {"kernel": "one subvolume"}

    def restart_point(self) -> Restart:
        memory = np.append(self._random, self._next_time.view(np.uint64))
        return Restart(self.time, self.counts(), memory, self.firings)

    def _recall(self, memory: np.ndarray) -> None:
        self._next_time[0] = math.nan
        if len(memory):
            self._random[:, 0] = memory[:4]
            self._next_time[:] = memory[4:].view(float)

    def _plan(self, counts: np.ndarray) -> None:
        scales = self.coefficients[0]
        self._counts = np.append(counts, 1.0)
        self._plain = None if len(self.held) else branchless.tables(self.network, scales, counts.size)
        self._state = _Single(
            progress=self.progress,
            network=self.network,
            random=self._random,
            scales=scales,
            rates=np.zeros(len(scales)),
            running=np.zeros(len(scales)),
            next_time=self._next_time,
            counts=self._counts[: counts.size],
            totals=self.totals,
            held=self.held,
        )

    def _run(self, until: float) -> None:
        if self._plain and self._counts.max() < COUNT / 2:
            branchless.advance(self._plain, self._counts, self._random, self._next_time, self.progress, until)
        else:
            _advance(self._state, until)
