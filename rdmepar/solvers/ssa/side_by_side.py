"""Many well-mixed trajectories side by side. Every inner loop runs over the lanes, and compiles to vector code."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.random import exponential, next_bits, seed_lanes, uniform
from rdmepar.limits import COUNT
from rdmepar.solvers.ssa import direct
from rdmepar.system.amounts import derive, is_whole, random_start
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network
from rdmepar.system.system import System

LANES = 64


def suits(system: System) -> bool:
    return direct.suits(system) and not (system.events or system.opening)


class _Lanes(NamedTuple):
    progress: np.ndarray
    network: Network
    scales: np.ndarray
    times: np.ndarray
    random: np.ndarray  # (4, lanes)
    counts: np.ndarray  # (pools, lanes)
    flat_counts: np.ndarray
    running: np.ndarray  # (reactions + 1, lanes): sums of the rates so far, from zero
    rate: np.ndarray
    fired: np.ndarray
    time: np.ndarray
    carry: np.ndarray
    due: np.ndarray  # the time of the next output; infinite in a lane that is done
    recorded: np.ndarray
    firings: np.ndarray
    states: np.ndarray  # (lanes, times, pools)


@subroutine
def _formula_rates(s: _Lanes, r: int) -> None:
    for lane in range(len(s.rate)):
        if s.due[lane] < math.inf:
            s.progress[0].time = s.time[lane]
            s.rate[lane] = chemistry.propensity(
                s.network, r, 0, s.flat_counts, lane, len(s.rate), s.scales[r], 0.0, s.progress[0]
            )


@inlined
def _accumulate(s: _Lanes, r: int) -> None:
    reaction = s.network.reactions[r]
    rate = s.rate
    rate[:] = s.scales[r]
    if reaction.code_end or (reaction.factors == reaction.factors_end and _consumes(s.network, r)):
        _formula_rates(s, r)
    else:
        for factor in s.network.terms[reaction.factors : reaction.factors_end]:
            counts = s.counts[factor.pool]
            taken = factor.amount
            for lane in range(len(rate)):
                left = counts[lane] - taken
                rate[lane] *= left if left >= 1 else 0.0
    before = s.running[r]
    after = s.running[r + 1]
    for lane in range(len(rate)):
        after[lane] = before[lane] + rate[lane]


@inlined
def _consumes(network: Network, r: int) -> bool:
    least = 0.0
    for change in network.terms[network.reactions[r].changes : network.reactions[r].changes_end]:
        least = min(least, change.amount)
    return least < 0


@inlined
def _draw(s: _Lanes) -> int:
    """Draw each lane's next time, and put its target in `rate`. Gives how many lanes pass an output."""
    total = s.running[len(s.scales)]
    time = s.time
    carry = s.carry
    due = s.due
    target = s.rate
    passing = 0
    for lane in range(len(time)):
        s.fired[lane] = next_bits(s.random, lane)
    for lane in range(len(time)):
        time[lane], carry[lane] = chemistry.add_wait(time[lane], carry[lane], exponential(s.fired[lane]) / total[lane])
        passing += time[lane] > due[lane]
    for lane in range(len(time)):
        s.fired[lane] = next_bits(s.random, lane)
    for lane in range(len(time)):
        target[lane] = uniform(s.fired[lane]) * total[lane]
    return passing


@inlined
def _record(s: _Lanes) -> int:
    """Gives how many lanes have just finished."""
    finished = 0
    for lane in range(len(s.time)):
        while s.time[lane] > s.due[lane]:
            for pool in range(len(s.counts)):
                s.states[lane, s.recorded[lane], pool] = s.counts[pool, lane]
            s.recorded[lane] += 1
            s.due[lane] = s.times[s.recorded[lane]]
            if s.due[lane] == math.inf:
                s.firings[lane] = s.progress[0].firings
                finished += 1
    return finished


@inlined
def _fire(s: _Lanes) -> None:
    target = s.rate
    for lane in range(len(target)):
        target[lane] = target[lane] if s.due[lane] < math.inf else -1.0
    for r, reaction in enumerate(s.network.reactions):
        before = s.running[r]
        after = s.running[r + 1]
        for change in s.network.terms[reaction.changes : reaction.changes_end]:
            counts = s.counts[change.pool]
            amount = change.amount
            for lane in range(len(target)):
                counts[lane] += amount if (before[lane] < target[lane]) & (target[lane] <= after[lane]) else 0.0


@kernel
def _advance(s: _Lanes, unfinished: int) -> int:
    progress = s.progress[0]
    for _ in range(chemistry.STEPS_PER_CALL // 16):
        for r in range(uint64(len(s.scales))):
            _accumulate(s, np.int64(r))
        if _draw(s):
            unfinished -= _record(s)
        if unfinished == 0 or progress.status != chemistry.RUNNING:
            break
        _fire(s)
        progress.firings += 1
    return unfinished


def run_side_by_side(
    system: System, seeds: Sequence[int], times: np.ndarray, on_progress: Callable[[], None] = lambda: None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The states (run, time, pool) and the firings of each run; None if any run meets a fault, for it alone to tell."""
    network, coefficients = system.kinetics(system.parameters)
    lanes = len(seeds)
    random = np.zeros((lanes, 4, 1), np.uint64)
    for lane, seed in enumerate(seeds):
        seed_lanes(random[lane], *derive(seed, direct.DirectSolver.STREAM), 0)
    is_fixed = all(
        is_whole(initial.expected).all() for initial in system.initial_conditions
    )  # there is nothing to scatter
    starts = [random_start(system, seeds[0])] * lanes if is_fixed else [random_start(system, seed) for seed in seeds]
    counts = np.column_stack(starts)
    state = _Lanes(
        progress=np.zeros(1, chemistry.PROGRESS),
        network=network,
        scales=coefficients[0],
        times=np.append(times, math.inf),
        random=np.ascontiguousarray(random[:, :, 0].T),
        counts=counts,
        flat_counts=counts.ravel(),
        running=np.zeros((coefficients.size + 1, lanes)),
        rate=np.zeros(lanes),
        fired=np.zeros(lanes, np.uint64),
        time=np.zeros(lanes),
        carry=np.zeros(lanes),
        due=np.full(lanes, times[0]),
        recorded=np.zeros(lanes, np.int64),
        firings=np.zeros(lanes, np.int64),
        states=np.zeros((lanes, len(times), len(counts))),
    )
    unfinished = lanes
    while unfinished:
        unfinished = _advance(state, unfinished)
        if state.progress["status"] != chemistry.RUNNING or counts.max() >= COUNT:
            return None
        on_progress()
    return state.states, state.firings
