"""Take the points from the queue in the order of time. A point fires if it lies under its channel's level.

A point has a label, which names its channel, its band and its number in that band; so the next one is `label + 1`. Its
mark is the random bits that give its height and a jump's destination. The queue's window is overrun if points come far
faster than it was laid out for, and its store runs short if too many lie beyond it. Either calls for a new plan.
"""

from typing import Any

from numba import uint64

from rdmepar.kernels.alias import destination, entry_for, row_of
from rdmepar.kernels.heap import comes_first, heap_pop
from rdmepar.kernels.intrinsics import prefetch
from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.nrm import arming, calendar_queue
from rdmepar.solvers.nrm.calendar_queue import Calendar, bucket_for, places_in
from rdmepar.solvers.nrm.poisson_points import channel_of, height_of, spare_bits
from rdmepar.solvers.nrm.state import STRIDE, KernelState, base_of, jump_channel, locate, reaction_level
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.chemistry import REACHED, REPLAN, RUNNING
from rdmepar.system.firing.conditions import watch_jump, watch_reaction

# An overrun window may take this many more points, and one for each channel, before a new plan is worth its cost. It is
# a round number, and the path does not depend on it.
_SPARE_OVERRUN = 2**14
# A cache line of 64 bytes holds this many points.
_POINTS_PER_LINE = 2


@inlined
def _try_jump(state: KernelState, v: int, pool: int, label: int, mark: int, target: int) -> None:
    """Move a molecule if the point lies under the count. `target` is its destination, or -1 if that is not known."""
    progress = state.progress[0]
    channel = state.channels[jump_channel(state, v, pool)]
    fires = height_of(label, mark) < channel.count
    channel.count -= fires  # The processor could not predict a branch here.
    arming.follow_or_drop(state, channel, label, channel.count)
    if fires:
        progress.firings += 1
        w = uint64(target)
        if target < 0:
            w = destination(state.jumps, v, pool, spare_bits(label, mark))
        state.channels[jump_channel(state, w, pool)].count += 1
        arming.cover_after_rise(state, w, pool)
        arming.cover_formulas(state, w, pool)
        arming.cover_formulas(state, v, pool)
        watch_jump(state.network, pool, v, w, state.totals, state.held, progress)


@inlined
def _react(state: KernelState, v: int, r: int) -> None:
    """Fire reaction r in subvolume v, and cover the levels that may have risen."""
    progress = state.progress[0]
    reaction = state.network.reactions[r]
    progress.firings += 1
    chemistry.fire(state.network, r, v, state.counts, base_of(state, v), STRIDE, progress)
    for i in range(reaction.changes, reaction.changes_end):
        change = state.network.terms[i]
        if change.amount > 0:
            arming.cover_after_rise(state, v, change.pool)
        arming.cover_formulas(state, v, change.pool)
    watch_reaction(state.network, r, v, state.totals, state.held, progress)


@inlined
def _try_reaction(state: KernelState, v: int, r: int, label: int, mark: int) -> None:
    """Fire reaction r in subvolume v if the point lies under its level."""
    progress = state.progress[0]
    height = height_of(label, mark)
    level = reaction_level(state, v, r, 0.0)
    fires = height < level
    # A level that changes with time must stay covered up to its bound.
    to_cover = level
    if state.network.reactions[r].timed:
        to_cover = reaction_level(state, v, r, progress.horizon)
        if height < to_cover:
            chemistry.note_candidate(progress, fires)
    arming.follow_or_drop(state, state.channels[channel_of(label)], label, to_cover)
    if fires:
        _react(state, v, r)


@inlined
def _jump_of(state: KernelState, point: Any) -> tuple[int, int, int]:
    """Return the subvolume, the pool and the random bits of a point's jump.

    A reaction's point passes for a jump of pool 0, which saves the callers a branch.
    """
    v, j = locate(state, channel_of(point.label))
    pool = j if j < state.pools else uint64(0)
    return v, pool, spare_bits(point.label, point.mark)


@inlined
def _fetch_points(state: KernelState, bucket: int) -> None:
    """Ask for the memory of a bucket's points."""
    first, end = places_in(state.calendar, bucket)
    for place in range(first, end, uint64(_POINTS_PER_LINE)):
        prefetch(state.calendar.points, place)


@inlined
def _fetch_origins(state: KernelState, bucket: int) -> None:
    """Ask for the memory of the channel and the alias entry of each point in a bucket."""
    first, end = places_in(state.calendar, bucket)
    for place in range(first, end):
        point = state.calendar.points[place]
        v, pool, bits = _jump_of(state, point)
        row, length = row_of(state.jumps, v, pool)
        prefetch(state.channels, channel_of(point.label))
        prefetch(state.jumps.entries, entry_for(row, length, bits))


@inlined
def _find_targets(state: KernelState, bucket: int) -> None:
    """Look up the destination of each point in a bucket, and ask for the memory of the channels there."""
    first, end = places_in(state.calendar, bucket)
    for place in range(first, end):
        point = state.calendar.points[place]
        v, pool, bits = _jump_of(state, point)
        w = destination(state.jumps, v, pool, bits)
        point.target = w
        # Ask for the pool's own jump, the first jump, the first reaction and the last reaction.
        for j in (pool, uint64(0), state.pools, state.width - uint64(1)):
            prefetch(state.channels, w * state.width + j)


@inlined
def _look_ahead(state: KernelState) -> None:
    """Prepare the buckets after the open one. Each stage reads what was asked for when its bucket was further off."""
    bucket = state.calendar.cursor[0].open
    _fetch_points(state, bucket + uint64(4))
    _find_targets(state, bucket + uint64(1))
    _fetch_origins(state, bucket + uint64(2))


@inlined
def _take(state: KernelState, point: Any, from_heap: bool) -> None:
    """Remove the earliest point from the queue, move the clock to it, and try its channel."""
    progress = state.progress[0]
    cursor = state.calendar.cursor[0]
    # Copy the point first, since popping the heap overwrites it.
    time = point.time
    label = point.label
    mark = point.mark
    target = point.target

    progress.time = time
    state.now[0].time = time
    state.now[0].label = label
    if from_heap:
        heap_pop(state.calendar.heap, cursor)
        cursor.taken += 1
        if calendar_queue.is_overrun(cursor, len(state.channels) + _SPARE_OVERRUN):
            progress.status = REPLAN
    else:
        cursor.read += uint64(1)

    v, j = locate(state, channel_of(label))
    if j < state.pools:
        _try_jump(state, v, j, label, mark, target)
    else:
        _try_reaction(state, v, j - state.pools, label, mark)


@inlined
def _heap_has_overflowed(calendar: Calendar) -> bool:
    return calendar.cursor[0].heap_size > uint64(len(calendar.heap))


@kernel
def advance(state: KernelState, until: float, is_new: bool) -> None:
    """Take points up to the time `until`, or until Python is needed. If the state `is_new`, first fill its queue."""
    progress = state.progress[0]
    calendar = state.calendar
    cursor = calendar.cursor[0]
    heap = calendar.heap
    if is_new:
        arming.arm_all(state)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != RUNNING or _heap_has_overflowed(calendar):
            break

        if cursor.read < cursor.size:
            # The earliest point is the open bucket's next, unless the heap has an earlier one.
            point = calendar.points[calendar.permutation[cursor.read]]
            from_heap = cursor.heap_size > 0 and comes_first(heap[0], point)
            if from_heap:
                point = heap[0]
        elif cursor.heap_size > 0 and bucket_for(cursor, heap[0].time) <= cursor.open:
            # The open bucket is used up, but the heap has a point within its time.
            point = heap[0]
            from_heap = True
        elif bucket_for(cursor, until) > cursor.open:
            calendar_queue.open_next_bucket(calendar)
            _look_ahead(state)
            if cursor.store_ran_short:
                progress.status = REPLAN
            continue
        else:
            # No point is left before `until`.
            progress.time = until
            progress.status = REACHED
            break

        if point.time > until:
            progress.time = until
            progress.status = REACHED
        else:
            _take(state, point, from_heap)
    if _heap_has_overflowed(calendar) and progress.status == RUNNING:
        progress.status = REPLAN
