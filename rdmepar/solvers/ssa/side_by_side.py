"""Run many well-mixed trajectories side by side, one in each lane.

Every inner loop runs over the lanes, and compiles to vector code. A branch would stop that, so those loops choose
between values instead.
"""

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

# A call runs up to this many trajectories. It is a round number that fills whole vector registers.
LANES = 64
# The kernel returns to Python after this many firings in each lane. The 16 is a round allowance for the many lanes.
_FIRINGS_PER_CALL = chemistry.STEPS_PER_CALL // 16


def suits(system: System) -> bool:
    """Return True if runs of this system can go side by side."""
    return direct.suits(system) and not system.events and not system.opening


class _Lanes(NamedTuple):
    """The kernel reads and changes this state. An array has the shape (lanes,) unless another is given."""

    progress: np.ndarray  # (1,): shared by all lanes
    network: Network
    scales: np.ndarray  # (reactions,): their coefficients
    times: np.ndarray  # (times + 1,): of the outputs, and then infinity
    random: np.ndarray  # (4, lanes)
    counts: np.ndarray  # (pools, lanes)
    flat_counts: np.ndarray  # (pools * lanes,): a view of `counts`
    running: np.ndarray  # (reactions + 1, lanes): sums of the rates so far, from zero
    rate: np.ndarray  # working space: the rate of one reaction, and later the target that picks a reaction
    fired: np.ndarray  # working space for random bits
    time: np.ndarray  # of the next firing
    carry: np.ndarray  # what rounding took from that time
    due: np.ndarray  # the time of the next output; infinite in a lane that is done
    recorded: np.ndarray  # how many outputs are stored
    firings: np.ndarray  # of a lane that is done
    states: np.ndarray  # (lanes, times, pools)


@inlined
def _consumes(network: Network, r: int) -> bool:
    """Return True if reaction r lowers any count."""
    reaction = network.reactions[r]
    least = 0.0
    for change in network.terms[reaction.changes : reaction.changes_end]:
        least = min(least, change.amount)
    return least < 0


@inlined
def _is_plain_mass_action(network: Network, r: int) -> bool:
    """Return True if the rate is a product of factors, with no formula and no guard against a negative count."""
    reaction = network.reactions[r]
    if reaction.code_end:
        return False
    return reaction.factors != reaction.factors_end or not _consumes(network, r)


@inlined
def _mass_action_rates(state: _Lanes, r: int) -> None:
    """Multiply `state.rate` by the factors of reaction r."""
    reaction = state.network.reactions[r]
    rate = state.rate
    for factor in state.network.terms[reaction.factors : reaction.factors_end]:
        counts = state.counts[factor.pool]
        taken = factor.amount
        for lane in range(len(rate)):
            left = counts[lane] - taken
            rate[lane] *= left if left >= 1 else 0.0


@subroutine
def _formula_rates(state: _Lanes, r: int) -> None:
    """Put the rate of reaction r in `state.rate`, for one unfinished lane at a time."""
    progress = state.progress[0]
    lanes = len(state.rate)
    for lane in range(lanes):
        if state.due[lane] < math.inf:
            progress.time = state.time[lane]
            state.rate[lane] = chemistry.propensity(
                state.network, r, 0, state.flat_counts, lane, lanes, state.scales[r], 0.0, progress
            )


@inlined
def _accumulate(state: _Lanes, r: int) -> None:
    """Work out the rate of reaction r, and add it to the running sums."""
    rate = state.rate
    rate[:] = state.scales[r]
    if _is_plain_mass_action(state.network, r):
        _mass_action_rates(state, r)
    else:
        _formula_rates(state, r)
    before = state.running[r]
    after = state.running[r + 1]
    for lane in range(len(rate)):
        after[lane] = before[lane] + rate[lane]


@inlined
def _draw_bits(state: _Lanes) -> None:
    """Put fresh random bits for each lane in `state.fired`."""
    for lane in range(len(state.time)):
        state.fired[lane] = next_bits(state.random, lane)


@inlined
def _draw_times(state: _Lanes) -> int:
    """Draw the time of each lane's next firing. Return how many lanes pass an output before it."""
    total = state.running[len(state.scales)]
    time = state.time
    carry = state.carry
    due = state.due
    bits = state.fired
    _draw_bits(state)
    passing = 0
    for lane in range(len(time)):
        wait = exponential(bits[lane]) / total[lane]
        time[lane], carry[lane] = chemistry.add_wait(time[lane], carry[lane], wait)
        passing += time[lane] > due[lane]  # A branch would stop the loop from vectorising.
    return passing


@inlined
def _draw_targets(state: _Lanes) -> None:
    """Put in `state.rate` a uniform share of each lane's total rate, which picks its reaction."""
    total = state.running[len(state.scales)]
    target = state.rate
    bits = state.fired
    _draw_bits(state)
    for lane in range(len(state.time)):
        target[lane] = uniform(bits[lane]) * total[lane]


@inlined
def _record(state: _Lanes) -> int:
    """Store the counts at every output that a lane has passed. Return how many lanes have just finished."""
    finished = 0
    for lane in range(len(state.time)):
        while state.time[lane] > state.due[lane]:
            output = state.recorded[lane]
            for pool in range(len(state.counts)):
                state.states[lane, output, pool] = state.counts[pool, lane]
            state.recorded[lane] = output + 1
            state.due[lane] = state.times[output + 1]
            if state.due[lane] == math.inf:
                state.firings[lane] = state.progress[0].firings
                finished += 1
    return finished


@inlined
def _fire(state: _Lanes) -> None:
    """Fire in each lane the reaction between whose running sums the target lies."""
    target = state.rate
    # A lane that is done gets a negative target, which picks no reaction.
    for lane in range(len(target)):
        target[lane] = target[lane] if state.due[lane] < math.inf else -1.0
    for r, reaction in enumerate(state.network.reactions):
        before = state.running[r]
        after = state.running[r + 1]
        for change in state.network.terms[reaction.changes : reaction.changes_end]:
            counts = state.counts[change.pool]
            amount = change.amount
            for lane in range(len(target)):
                is_picked = (before[lane] < target[lane]) & (target[lane] <= after[lane])
                counts[lane] += amount if is_picked else 0.0


@kernel
def _advance(state: _Lanes, unfinished: int) -> int:
    """Run the direct method in all lanes for a while. Return how many of them are still unfinished."""
    progress = state.progress[0]
    for _ in range(_FIRINGS_PER_CALL):
        for r in range(uint64(len(state.scales))):
            _accumulate(state, np.int64(r))
        passing = _draw_times(state)
        _draw_targets(state)
        if passing > 0:
            unfinished -= _record(state)
        if unfinished == 0 or progress.status != chemistry.RUNNING:
            break
        _fire(state)
        progress.firings += 1
    return unfinished


def run_side_by_side(
    system: System, seeds: Sequence[int], times: np.ndarray, on_progress: Callable[[], None] = lambda: None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the counts as (run, time, pool), and the firings of each run.

    Return None if any run meets a fault. It is then run alone, and tells of that itself.
    """
    network, coefficients = system.kinetics(system.blank)
    lanes = len(seeds)
    random = np.zeros((lanes, 4, 1), np.uint64)
    for lane, seed in enumerate(seeds):
        seed_lanes(random[lane], *derive(seed, direct.DirectSolver.STREAM), 0)
    is_fixed = all(
        is_whole(initial.expected).all() for initial in system.initial_conditions
    )  # there is nothing to scatter
    if is_fixed:
        starts = [random_start(system, seeds[0])] * lanes
    else:
        starts = [random_start(system, seed) for seed in seeds]
    counts = np.column_stack([start.counts[0] for start in starts])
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
