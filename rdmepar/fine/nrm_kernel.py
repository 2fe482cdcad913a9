"""The next-reaction method on a Poisson measure: a point fires if it lies under its channel's propensity.

Nothing is ever rescheduled. When a propensity rises, more points are queued; when it falls, they are rejected in turn.
A subvolume's channels are its jumps, one to a pool, and then its reactions.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from rdmepar.fine import chemistry
from rdmepar.fine.alias import JumpTable, destination, entry_for, row_of
from rdmepar.fine.calendar import BUCKET_SIZE, Calendar, comes_first, heap_pop, open_next_bucket, open_window
from rdmepar.fine.chemistry import REACHED, REPLAN, RUNNING, TOO_FAST, propensity, report_fault
from rdmepar.fine.intrinsics import multiply_wide, prefetch, trailing_zeros
from rdmepar.fine.measure import Measure, band_bottom, cover, queue_next_in_band
from rdmepar.jit import kernel, step, subroutine
from rdmepar.system.network import Network

POINTS_PER_BUCKET = 20
STRIDE = 4  # doubles to a channel's record


class Nrm(NamedTuple):
    progress: np.ndarray
    network: Network
    jumps: JumpTable
    measure: Measure
    calendar: Calendar
    counts: np.ndarray  # the channels again, as doubles
    totals: np.ndarray
    held: np.ndarray
    pools: int
    width: int  # channels to a subvolume
    reciprocal: int  # 2^64 / width, rounded up


@step
def _locate(s: Nrm, c: int) -> tuple[int, int]:
    """The subvolume of a channel, and the channel's place in it."""
    v = multiply_wide(c, s.reciprocal)[0] if s.width > 1 else c
    return v, c - v * s.width


@step
def _reaction_level(s: Nrm, v: int, r: int, until: float) -> float:
    first = v * s.width
    scale = s.measure.channels[first + s.pools + r].scale
    return propensity(s.network, r, v, s.counts, first * uint64(STRIDE), STRIDE, scale, until, s.progress[0])


@step
def _level(s: Nrm, v: int, j: int, until: float) -> float:
    if j < s.pools:
        channel = s.measure.channels[v * s.width + j]
        return channel.count * channel.scale
    return _reaction_level(s, v, j - s.pools, until)


@step
def _raise_to(s: Nrm, v: int, j: int, level: float) -> None:
    if level > 0 and not cover(s.measure, s.calendar, v * s.width + j, level):
        progress, rate = s.progress[0], level / s.measure.clock[0].length
        is_bound = j >= s.pools and s.network.reactions[j - s.pools].timed
        report_fault(progress, chemistry.LOOSE_BOUNDS if is_bound else TOO_FAST, int64(j) - int64(s.pools), v, rate)


@step
def _update_readers(s: Nrm, v: int, pool: int, has_risen: bool) -> None:
    """Mass action only falls with a count, so a fall concerns just the reactions with a formula."""
    at = s.network.dependents_at
    for i in range(at[pool, 0], at[pool, 2] if has_risen else at[pool, 1]):
        r = uint64(s.network.dependents[i])
        _raise_to(s, v, s.pools + r, _reaction_level(s, v, r, s.progress[0].horizon))


@subroutine
def _update_after_fall(s: Nrm, v: int, pool: int) -> None:
    _update_readers(s, v, pool, False)


@step
def _jump(s: Nrm, v: int, pool: int, mark: int) -> None:
    w = destination(s.jumps, v, pool, mark)
    s.measure.channels[v * s.width + pool].count -= 1
    arrival = s.measure.channels[w * s.width + pool]
    arrival.count += 1
    _raise_to(s, w, pool, arrival.count * arrival.scale)
    _update_readers(s, w, pool, True)
    if s.network.dependents_at[pool, 1] > s.network.dependents_at[pool, 0]:
        _update_after_fall(s, v, pool)


@subroutine
def _react(s: Nrm, v: int, r: int) -> None:
    progress, reaction = s.progress[0], s.network.reactions[r]
    chemistry.fire(s.network, r, v, s.counts, v * s.width * uint64(STRIDE), STRIDE, progress)
    for i in range(reaction.changes, reaction.changes_end):
        change = s.network.terms[i]
        if change.amount > 0:
            _raise_to(s, v, change.pool, _level(s, v, change.pool, 0.0))
        _update_readers(s, v, change.pool, change.amount > 0)
    chemistry.watch_conditions(s.network, r, s.totals, s.held, progress)


@step
def _start_window(s: Nrm, expected_points: int) -> int:
    """Cover every active channel afresh. Gives a measure of the work done."""
    clock, active = s.measure.clock[0], s.measure.active
    clock.stamp += 1
    buckets = min(expected_points // POINTS_PER_BUCKET + 1, len(s.calendar.fill))
    open_window(s.calendar, clock.window * clock.length, clock.length, buckets)
    work = len(active) // 16
    for word in range(len(active)):
        bits, active[word] = active[word], 0
        while bits:
            v, j = _locate(s, uint64(word * 64) + trailing_zeros(bits))
            bits &= bits - uint64(1)
            _raise_to(s, v, j, _level(s, v, j, s.progress[0].horizon))
            work += 1
    return work


@step
def _is_still(s: Nrm) -> bool:
    bits = uint64(0)
    for word in s.measure.active:
        bits |= word
    return bits == 0


@step
def _look_ahead(s: Nrm, i: int) -> None:
    """For point i of each of the next three buckets, fetch in turn: where it leads, its channel, and the point itself.

    This is done a point at a time, as a burst of fetches is partly dropped. An empty place holds an old point, or
    zeros, which does no harm.
    """
    points, channels, jumps = s.calendar.points, s.measure.channels, s.jumps
    place = uint64((s.calendar.cursor[0].open + 1) * BUCKET_SIZE + i)
    near, far = points[place], points[place + uint64(BUCKET_SIZE)]
    prefetch(points, place + uint64(2 * BUCKET_SIZE))

    v, j = _locate(s, uint64(far.channel))
    start, length = row_of(jumps, v, j if j < s.pools else uint64(0))
    prefetch(channels, far.channel)
    prefetch(jumps.entries, entry_for(start, length, far.mark))

    v, j = _locate(s, uint64(near.channel))
    first = destination(jumps, v, j if j < s.pools else uint64(0), near.mark) * s.width
    for c in (first + j, first, first + s.pools, first + s.width - uint64(1)):
        prefetch(channels, c)


@step
def _deal_with(s: Nrm, c: int, height: float, mark: int, band: int, drawn: int) -> None:
    progress = s.progress[0]
    v, j = _locate(s, c)
    level = _level(s, v, j, 0.0)
    is_timed = j >= s.pools and s.network.reactions[j - s.pools].timed
    if band and (_level(s, v, j, progress.horizon) if is_timed else level) > band_bottom(band):
        queue_next_in_band(s.calendar.heap, s.calendar.cursor[0], s.measure.clock[0], c, band, drawn)
    elif band:
        s.measure.armed[c] &= ~(uint64(1) << uint64(band - 1))
    if is_timed:
        chemistry.note_candidate(progress, height < level)
    if height < level:
        progress.events += 1
        if j < s.pools:
            _jump(s, v, j, mark)
        else:
            _react(s, v, j - s.pools)


@kernel
def advance(s: Nrm, until: float, is_new: bool) -> None:
    progress, clock, calendar = s.progress[0], s.measure.clock[0], s.calendar
    cursor, heap = calendar.cursor[0], calendar.heap
    work = 0
    while work < chemistry.STEPS_PER_CALL and progress.status == RUNNING and cursor.heap_size <= len(heap):
        if is_new:
            work += _start_window(s, cursor.pushed)
            is_new = False
            continue
        work += 1
        if cursor.read == cursor.size and cursor.open + 1 < cursor.buckets:
            open_next_bucket(calendar)
            continue
        has_bucket, end = cursor.read < cursor.size, (clock.window + 1) * clock.length
        point = calendar.points[calendar.order[uint64(cursor.read)]] if has_bucket else heap[0]
        from_heap = cursor.heap_size > 0 and (not has_bucket or comes_first(heap[0], point))
        point = heap[0] if from_heap else point
        time = point.time if has_bucket or from_heap else math.inf
        if min(time, end) > until:
            progress.time, progress.status = until, REACHED
        elif time > end:
            is_over = cursor.pushed == 0 and cursor.heap_size == 0 and _is_still(s)
            clock.window = max(clock.window + 1, int64(min(until / clock.length, 2.0**52)) if is_over else 0)
            progress.time, is_new = end, True
            if clock.time < end:
                clock.time, clock.mark = end, 0
            if cursor.pushed > 2 * POINTS_PER_BUCKET * len(calendar.fill) or clock.stamp > 2**31:
                progress.status = REPLAN
            work = min(work, chemistry.STEPS_PER_CALL - 1)
        else:
            c, height, mark, band, drawn = uint64(point.channel), point.height, point.mark, point.band, point.drawn
            progress.time, clock.time, clock.mark = time, time, mark
            if from_heap:
                heap_pop(heap, cursor)
            else:
                _look_ahead(s, cursor.read)
                cursor.read += 1
            _deal_with(s, c, height, mark, band, drawn)
    if cursor.heap_size > len(heap) and progress.status == RUNNING:
        progress.status = REPLAN
