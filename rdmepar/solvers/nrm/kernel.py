"""The next-reaction method on a Poisson measure: a point fires if it lies under its channel's propensity.

The queue holds the next point of every band that reaches under a propensity. Nothing is ever rescheduled: when a
propensity rises, more bands are armed; when it falls, their points are rejected in turn.
A subvolume's channels are its jumps, one to a pool, and then its reactions.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from rdmepar.kernels.alias import JumpTable, destination, entry_for, row_of
from rdmepar.kernels.heap import comes_first, heap_pop
from rdmepar.kernels.intrinsics import multiply_wide, prefetch, trailing_zeros
from rdmepar.kernels.jit import Unsigned, inlined, kernel, subroutine
from rdmepar.solvers.nrm import calendar_queue, poisson_points
from rdmepar.solvers.nrm.calendar_queue import Calendar, bucket_for, places_in
from rdmepar.solvers.nrm.poisson_points import BANDS, BOTTOMS, TOPS, band_of, channel_of, height_of, spare_bits
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.chemistry import REACHED, REPLAN, RUNNING, TOO_FAST, mass_action, propensity, report_fault
from rdmepar.system.network import Network

CHANNEL = np.dtype(
    [
        ("count", np.float64),  # of the pool, for a jump; for a reaction, its coefficient over its unit
        ("wait", np.float64),  # the inverse of its unit, the rate at height 1
        ("covered", np.float64),  # the height up to which every band is armed
        ("armed", np.uint64),  # a bit for each band that has a point in the queue
    ]
)
STRIDE = CHANNEL.itemsize // 8  # doubles to a channel's record
NOW = np.dtype([("time", np.float64), ("label", np.uint64)])


class State(NamedTuple):
    progress: np.ndarray
    now: np.ndarray  # the last point dealt with
    network: Network
    jumps: JumpTable
    calendar: Calendar
    channels: np.ndarray
    counts: np.ndarray  # the channels again, as doubles
    totals: np.ndarray
    held: np.ndarray
    key: int
    pools: Unsigned
    width: Unsigned  # channels to a subvolume
    reciprocal: Unsigned  # 2^64 / width, rounded up


@inlined
def _locate(s: State, c: int) -> tuple[int, int]:
    """The subvolume of a channel, and the channel's place in it."""
    v = multiply_wide(c, s.reciprocal)[0] if s.width > 1 else c
    return v, c - v * s.width


@inlined
def _reaction_level(s: State, v: int, r: int, until: float) -> float:
    first = v * s.width
    scale = s.channels[first + s.pools + r].count
    return propensity(s.network, r, v, s.counts, first * uint64(STRIDE), STRIDE, scale, until, s.progress[0])


@inlined
def _queue_next(s: State, wait: float, label: int) -> None:
    calendar_queue.push(s.calendar, poisson_points.next_point(s.key, wait, s.now[0].time, s.now[0].label, label))


@inlined
def _arm_bands(s: State, c: int, level: float) -> None:
    channel = s.channels[c]
    bands = poisson_points.bands_under(level)
    if bands > uint64(BANDS) or max(level, 1.0) * s.now[0].time > chemistry.MOST_WAITS * channel.wait:
        v, j = _locate(s, c)
        is_bound = j >= s.pools and s.network.reactions[j - s.pools].timed
        fault = chemistry.LOOSE_BOUNDS if is_bound else TOO_FAST
        report_fault(s.progress[0], fault, int64(j) - int64(s.pools), v, level / channel.wait)
        return
    missing = (~uint64(0) >> (uint64(BANDS) - bands)) & ~channel.armed
    channel.armed = channel.armed | missing
    channel.covered = TOPS[bands - uint64(1)]
    while missing:
        _queue_next(s, channel.wait, poisson_points.label_of(c, trailing_zeros(missing)))
        missing &= missing - uint64(1)


@inlined
def _cover(s: State, c: int, level: float) -> None:
    if level > s.channels[c].covered:
        _arm_bands(s, c, level)


@inlined
def _follow_or_drop(s: State, channel: Any, label: int, level: float) -> None:
    """After a band's point has been taken from the queue."""
    band = band_of(label)
    if level > BOTTOMS[band]:
        _queue_next(s, channel.wait, label + uint64(1))
    else:
        channel.armed &= ~(uint64(1) << band)
        channel.covered = min(channel.covered, BOTTOMS[band])


@inlined
def _cover_mass_action(s: State, v: int, pool: int) -> None:
    """After a rise. It only falls with a count, so a fall needs nothing."""
    first = v * s.width
    at = s.network.dependents_at
    for i in range(at[pool, 1], at[pool, 2]):
        r = uint64(s.network.dependents[i])
        c = first + s.pools + r
        reaction = s.network.reactions[r]
        _cover(s, c, mass_action(s.network, reaction, s.counts, first * uint64(STRIDE), STRIDE, s.channels[c].count))


@subroutine
def _cover_each_formula(s: State, v: int, pool: int) -> None:
    for r in s.network.dependents[s.network.dependents_at[pool, 0] : s.network.dependents_at[pool, 1]]:
        _cover(s, v * s.width + s.pools + r, _reaction_level(s, v, uint64(r), s.progress[0].horizon))


@inlined
def _cover_formulas(s: State, v: int, pool: int) -> None:
    if s.network.dependents_at[pool, 1] > s.network.dependents_at[pool, 0]:
        _cover_each_formula(s, v, pool)


@inlined
def _after_rise(s: State, v: int, pool: int) -> None:
    _cover(s, v * s.width + pool, s.channels[v * s.width + pool].count)
    _cover_mass_action(s, v, pool)


@inlined
def _try_jump(s: State, v: int, pool: int, label: int, mark: int, target: int) -> None:
    channel = s.channels[v * s.width + pool]
    fires = height_of(label, mark) < channel.count
    channel.count -= fires
    _follow_or_drop(s, channel, label, channel.count)
    if fires:
        s.progress[0].firings += 1
        w = uint64(target) if target >= 0 else destination(s.jumps, v, pool, spare_bits(label, mark))
        s.channels[w * s.width + pool].count += 1
        _after_rise(s, w, pool)
        _cover_formulas(s, w, pool)
        _cover_formulas(s, v, pool)
        chemistry.watch_jump(s.network, pool, v, w, s.totals, s.held, s.progress[0])


@subroutine
def _react(s: State, v: int, r: int) -> None:
    progress = s.progress[0]
    reaction = s.network.reactions[r]
    first = v * s.width
    progress.firings += 1
    chemistry.fire(s.network, r, v, s.counts, first * uint64(STRIDE), STRIDE, progress)
    for i in range(reaction.changes, reaction.changes_end):
        change = s.network.terms[i]
        if change.amount > 0:
            _after_rise(s, v, change.pool)
        _cover_formulas(s, v, change.pool)
    chemistry.watch_conditions(s.network, r, v, s.totals, s.held, progress)


@inlined
def _try_reaction(s: State, v: int, r: int, label: int, mark: int) -> None:
    height = height_of(label, mark)
    level = _reaction_level(s, v, r, 0.0)
    fires = height < level
    if s.network.reactions[r].timed:
        level = _reaction_level(s, v, r, s.progress[0].horizon)
        if height < level:
            chemistry.note_candidate(s.progress[0], fires)
    _follow_or_drop(s, s.channels[channel_of(label)], label, level)
    if fires:
        _react(s, v, r)


@inlined
def _jump_of(s: State, point: Any) -> tuple[int, int, int]:
    """Its subvolume, pool and random bits. A reaction's point passes for a jump of pool 0, which saves a branch."""
    v, j = _locate(s, channel_of(point.label))
    return v, j if j < s.pools else uint64(0), spare_bits(point.label, point.mark)


@inlined
def _look_ahead(s: State) -> None:
    """Fetch the points of a far bucket, the channels and alias entries of a nearer one, and the next one's targets."""
    points = s.calendar.points
    bucket = s.calendar.cursor[0].open
    first, end = places_in(s.calendar, bucket + uint64(4))
    for place in range(first, end, uint64(2)):
        prefetch(points, place)
    for place in range(*places_in(s.calendar, bucket + uint64(1))):
        v, pool, bits = _jump_of(s, points[place])
        points[place].target = w = destination(s.jumps, v, pool, bits)
        for j in (pool, uint64(0), s.pools, s.width - uint64(1)):
            prefetch(s.channels, w * s.width + j)
    for place in range(*places_in(s.calendar, bucket + uint64(2))):
        v, pool, bits = _jump_of(s, points[place])
        start, length = row_of(s.jumps, v, pool)
        prefetch(s.channels, channel_of(points[place].label))
        prefetch(s.jumps.entries, entry_for(start, length, bits))


@inlined
def _arm_all(s: State) -> None:
    rate = 0.0
    for c in range(uint64(len(s.channels))):
        v, j = _locate(s, c)
        channel = s.channels[c]
        _cover(s, c, channel.count if j < s.pools else _reaction_level(s, v, j - s.pools, s.progress[0].horizon))
        rate += channel.covered / channel.wait if channel.armed else 0.0
    calendar_queue.open_window(s.calendar, s.now[0].time, rate)


@inlined
def _take(s: State, point: Any, from_heap: bool) -> None:
    progress = s.progress[0]
    cursor = s.calendar.cursor[0]
    time = point.time
    label = point.label
    mark = point.mark
    target = point.target
    progress.time = time
    s.now[0].time = time
    s.now[0].label = label
    if from_heap:
        heap_pop(s.calendar.heap, cursor)
        cursor.taken += 1
        if calendar_queue.is_overrun(cursor, len(s.channels) + 2**14):
            progress.status = REPLAN
    else:
        cursor.read += uint64(1)
    v, j = _locate(s, channel_of(label))
    if j < s.pools:
        _try_jump(s, v, j, label, mark, target)
    else:
        _try_reaction(s, v, j - s.pools, label, mark)


@kernel
def advance(s: State, until: float, is_new: bool) -> None:
    progress = s.progress[0]
    queue = s.calendar
    cursor = queue.cursor[0]
    heap = queue.heap
    if is_new:
        _arm_all(s)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != RUNNING or cursor.heap_size > uint64(len(heap)):
            break
        if cursor.read < cursor.size:
            point = queue.points[queue.order[cursor.read]]
            from_heap = cursor.heap_size > 0 and comes_first(heap[0], point)
        elif cursor.heap_size > 0 and bucket_for(cursor, heap[0].time) <= cursor.open:
            point = heap[0]
            from_heap = True
        elif bucket_for(cursor, until) > cursor.open:
            calendar_queue.open_next_bucket(queue)
            _look_ahead(s)
            if cursor.store_ran_short:
                progress.status = REPLAN
            continue
        else:
            progress.time = until
            progress.status = REACHED
            break
        point = heap[0] if from_heap else point
        if point.time > until:
            progress.time = until
            progress.status = REACHED
        else:
            _take(s, point, from_heap)
    if cursor.heap_size > uint64(len(heap)) and progress.status == RUNNING:
        progress.status = REPLAN
