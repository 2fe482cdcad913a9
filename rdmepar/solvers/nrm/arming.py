"""Keep in the queue the next point of every band that reaches under a channel's level.

A band is armed if it has a point in the queue. A level is covered if every band under it is armed. Nothing is ever
rescheduled. When a level rises, more bands are armed. When it falls, their points are rejected in turn.
"""

from typing import Any

from numba import int64, uint64

from rdmepar.kernels.intrinsics import trailing_zeros
from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.solvers.nrm import calendar_queue, poisson_points
from rdmepar.solvers.nrm.poisson_points import BANDS, BOTTOMS, TOPS
from rdmepar.solvers.nrm.state import (
    STRIDE,
    KernelState,
    base_of,
    jump_channel,
    locate,
    reaction_channel,
    reaction_level,
)
from rdmepar.system.firing import chemistry
from rdmepar.system.network import END_OF_DEPENDENTS, END_OF_PROGRAMS, FIRST_DEPENDENT


@inlined
def _lowest_bits(count: int) -> int:
    """Return a mask with a bit for each of the lowest `count` bands."""
    return ~uint64(0) >> (uint64(BANDS) - count)


@inlined
def _queue_next(state: KernelState, wait: float, label: int) -> None:
    """Queue the next point of the band that `label` names."""
    now = state.now[0]
    point = poisson_points.next_point(state.key, wait, now.time, now.label, label)
    calendar_queue.push(state.calendar, point)


@inlined
def _report_too_fast(state: KernelState, c: int, level: float) -> None:
    """Stop the kernel for a level that is too high. If that level is only a bound, ask for a tighter one."""
    v, j = locate(state, c)
    is_bound = j >= state.pools and state.network.reactions[j - state.pools].timed
    fault = chemistry.LOOSE_BOUNDS if is_bound else chemistry.TOO_FAST
    r = int64(j) - int64(state.pools)  # This is negative for a jump.
    rate = level / state.channels[c].wait
    chemistry.report_fault(state.progress[0], fault, r, v, rate)


@inlined
def _arm_bands(state: KernelState, c: int, level: float) -> None:
    """Arm every band of channel c that reaches under the level and is not armed yet."""
    channel = state.channels[c]
    bands = poisson_points.bands_under(level)
    outruns_clock = max(level, 1.0) * state.now[0].time > chemistry.MOST_WAITS * channel.wait
    if bands > uint64(BANDS) or outruns_clock:
        _report_too_fast(state, c, level)
        return
    missing = _lowest_bits(bands) & ~channel.armed
    channel.armed |= missing
    channel.covered = TOPS[bands - uint64(1)]
    while missing:
        band = trailing_zeros(missing)
        _queue_next(state, channel.wait, poisson_points.label_of(c, band))
        missing &= missing - uint64(1)  # This clears the lowest bit that is set.


@inlined
def _cover(state: KernelState, c: int, level: float) -> None:
    if level > state.channels[c].covered:
        _arm_bands(state, c, level)


@inlined
def follow_or_drop(state: KernelState, channel: Any, label: int, level: float) -> None:
    """After a band's point has been taken, queue its next one. If the band lies above the level, disarm it instead."""
    band = poisson_points.band_of(label)
    if level > BOTTOMS[band]:
        _queue_next(state, channel.wait, label + uint64(1))
    else:
        channel.armed &= ~(uint64(1) << band)
        channel.covered = min(channel.covered, BOTTOMS[band])


@inlined
def cover_after_rise(state: KernelState, v: int, pool: int) -> None:
    """Cover the jumps of a pool whose count rose, and the mass action that reads it. A fall only lowers these."""
    jump = jump_channel(state, v, pool)
    _cover(state, jump, state.channels[jump].count)
    network = state.network
    base = base_of(state, v)
    for i in range(network.dependents_at[pool, END_OF_PROGRAMS], network.dependents_at[pool, END_OF_DEPENDENTS]):
        r = uint64(network.dependents[i])
        c = reaction_channel(state, v, r)
        scale = state.channels[c].count
        level = chemistry.mass_action(network, network.reactions[r], state.counts, base, STRIDE, scale)
        _cover(state, c, level)


@subroutine
def _cover_each_formula(state: KernelState, v: int, pool: int) -> None:
    start = state.network.dependents_at[pool, FIRST_DEPENDENT]
    end = state.network.dependents_at[pool, END_OF_PROGRAMS]
    for r in state.network.dependents[start:end]:
        level = reaction_level(state, v, uint64(r), state.progress[0].horizon)
        _cover(state, reaction_channel(state, v, r), level)


@inlined
def cover_formulas(state: KernelState, v: int, pool: int) -> None:
    """Cover the formulas that read a count which changed. A formula may rise whichever way the count went."""
    if state.network.dependents_at[pool, END_OF_PROGRAMS] > state.network.dependents_at[pool, FIRST_DEPENDENT]:
        _cover_each_formula(state, v, pool)


@inlined
def arm_all(state: KernelState) -> None:
    """Cover every channel, and open the first window of the queue for the rate at which their points come."""
    rate = 0.0
    for c in range(uint64(len(state.channels))):
        v, j = locate(state, c)
        channel = state.channels[c]
        level = channel.count
        if j >= state.pools:
            level = reaction_level(state, v, j - state.pools, state.progress[0].horizon)
        _cover(state, c, level)
        if channel.armed:
            rate += channel.covered / channel.wait
    calendar_queue.open_window(state.calendar, state.now[0].time, rate)
