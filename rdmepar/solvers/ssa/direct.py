"""`ssa` for a small network in one subvolume: the direct method.

`side_by_side` does the same arithmetic in the same order for many trajectories, so a seed gives one path in both.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import kernel, step
from rdmepar.kernels.random import exponential, next_word, seed_lanes, state_of, store_state, uniform, xoshiro
from rdmepar.limits import COUNT
from rdmepar.solvers import chemistry
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.sampler import Sampler
from rdmepar.system.network import TERM, Network
from rdmepar.system.system import System

_MOST_REACTIONS = 40  # past this, summing them all for each event costs more than a tree
_MOST_CHANGES, _LARGEST_CHANGE = 4, 10**9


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
    forms: np.ndarray
    changes: np.ndarray  # (reactions, _MOST_CHANGES), filled up with no change to a spare count


@step
def _accumulate(s: _Single) -> float:
    total = 0.0
    for r in range(len(s.rates)):
        total += s.rates[r]
        s.running[r] = total
    return total


@step
def _refresh(s: _Single, r: int) -> None:
    s.rates[r] = chemistry.propensity(s.network, r, 0, s.counts, 0, 1, s.scales[r], 0.0, s.progress[0])


@kernel
def _advance(s: _Single, until: float) -> None:
    progress, network = s.progress[0], s.network
    for r in range(uint64(len(s.rates))):
        _refresh(s, r)
    total, time, carry = _accumulate(s), s.next_time[0], s.next_time[1]
    if math.isnan(time):
        time, carry = chemistry.add_wait(progress.time, 0.0, exponential(next_word(s.random, 0)) / total)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != chemistry.RUNNING:
            break
        if time > until:
            progress.time, progress.status = until, chemistry.REACHED
            break
        progress.time, target, fired = time, uniform(next_word(s.random, 0)) * total, uint64(0)
        for passed in s.running:
            fired += uint64(passed < target)
        chemistry.fire(network, fired, 0, s.counts, 0, 1, progress)
        for i in range(network.reactions[fired].changes, network.reactions[fired].changes_end):
            pool = network.terms[i].pool
            for k in range(network.dependents_at[pool, 0], network.dependents_at[pool, 2]):
                _refresh(s, uint64(network.dependents[k]))
        chemistry.watch_conditions(network, fired, s.totals, s.held, progress)
        progress.firings += 1
        total = _accumulate(s)
        time, carry = chemistry.add_wait(time, carry, exponential(next_word(s.random, 0)) / total)
    s.next_time[0], s.next_time[1] = time, carry


@kernel
def _advance_without_branches(s: _Single, until: float) -> None:
    """The same path, for a small network of plain mass action. Working out all its rates costs less than the
    branches that would find the few that changed."""
    progress, counts, running, random = s.progress[0], s.counts, s.running, state_of(s.random, 0)
    time, carry, now, firings = s.next_time[0], s.next_time[1], progress.time, 0
    is_drawn = not math.isnan(time)
    while True:
        total = 0.0
        for r in range(uint64(len(running))):
            total += chemistry.simple_rate(s.forms[r], s.scales[r], counts)
            running[r] = total
        if not is_drawn:
            word, random = xoshiro(random)
            time, carry = chemistry.add_wait(now, carry if firings else 0.0, exponential(word) / total)
        if time > until or firings == chemistry.STEPS_PER_CALL:
            break
        word, random = xoshiro(random)
        target, fired = uniform(word) * total, uint64(0)
        for r in range(uint64(len(running))):
            fired += uint64(running[r] < target)
        for i in range(_MOST_CHANGES):
            counts[s.changes[fired, i].pool] += s.changes[fired, i].amount
        now, firings, is_drawn = time, firings + 1, False
    store_state(s.random, 0, random)
    s.next_time[0], s.next_time[1], progress.firings = time, carry, progress.firings + firings
    progress.time, progress.status = (until, chemistry.REACHED) if time > until else (now, chemistry.RUNNING)


def _padded_changes(network: Network, spare: int) -> np.ndarray | None:
    changes = np.zeros((len(network.reactions), _MOST_CHANGES), TERM)
    changes["pool"] = spare
    for row, reaction in zip(changes, network.reactions, strict=True):
        own = network.terms[reaction["changes"] : reaction["changes_end"]]
        if len(own) > _MOST_CHANGES or np.abs(own["amount"]).max() > _LARGEST_CHANGE:
            return None
        row[: len(own)] = own
    return changes


class DirectSolver(Sampler):
    STREAM = "Mixed"

    def __init__(self, system: System, seed: int) -> None:
        super().__init__(system, seed)
        self._random, self._next_time = np.zeros((4, 1), np.uint64), np.zeros(2)
        seed_lanes(self._random, *self.key, 0)
        self._forms = chemistry.simple_forms(system.network, system.shape[1])
        is_plain = self._forms["applies"].all() and not len(self.held)
        self._changes = _padded_changes(system.network, system.shape[1]) if is_plain else None

    def counts(self) -> np.ndarray:
        return self._state.counts[None, :-1].copy()

    def facts(self) -> dict[str, Any]:
        return {"kernel": "one subvolume"}

    def restart_point(self) -> Restart:
        memory = np.append(self._random, self._next_time.view(np.uint64))
        return Restart(self.time, self.counts(), memory, self.firings)

    def _recall(self, memory: np.ndarray) -> None:
        self._next_time[0] = math.nan
        if len(memory):
            self._random[:, 0], self._next_time[:] = memory[:4], memory[4:].view(float)

    def _plan(self, counts: np.ndarray) -> None:
        scales = self.coefficients[0]
        self._state = _Single(
            progress=self.progress,
            network=self.network,
            random=self._random,
            scales=scales,
            rates=np.zeros(len(scales)),
            running=np.zeros(len(scales)),
            next_time=self._next_time,
            counts=np.append(counts, 1.0),
            totals=self.totals,
            held=self.held,
            forms=self._forms,
            changes=np.zeros((0, 0), TERM) if self._changes is None else self._changes,
        )

    def _run(self, until: float) -> None:
        may_overflow = self._state.counts.max() > COUNT / 2
        (_advance if self._changes is None or may_overflow else _advance_without_branches)(self._state, until)
