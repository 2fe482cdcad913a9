"""The queue of `nrm`: small buckets over one window of time, and a heap for whatever they cannot take."""

from typing import Any, NamedTuple

import numpy as np
from numba import int32, int64, uint64

from rdmepar.fine.intrinsics import count_below
from rdmepar.jit import step, subroutine

BUCKET_SIZE = 62  # an odd number of cache lines, so that buckets do not compete for the same few
KEYS = 64
POINT = np.dtype(
    [
        ("time", np.float64),
        ("height", np.float64),
        ("mark", np.uint64),  # picks a jump's destination, and breaks ties in time
        ("channel", np.uint32),
        ("band", np.uint16),  # 0 for the floor
        ("drawn", np.uint16),  # its place in its tile
    ]
)
CURSOR = np.dtype(
    [
        ("start", np.float64),  # of the window
        ("buckets_per_second", np.float64),
        ("buckets", np.int64),
        ("open", np.int64),  # the bucket being read
        ("size", np.int64),  # of that bucket
        ("read", np.int64),
        ("heap_size", np.int64),
        ("pushed", np.int64),  # in this window
    ]
)


class Calendar(NamedTuple):
    cursor: np.ndarray
    points: np.ndarray  # BUCKET_SIZE to a bucket
    fill: np.ndarray
    keys: np.ndarray
    order: np.ndarray  # of the open bucket's points
    heap: np.ndarray


@step
def precedes(time: float, mark: int, other_time: float, other_mark: int) -> bool:
    return (time < other_time) | ((time == other_time) & (mark < other_mark))


@step
def comes_first(point: Any, other: Any) -> bool:
    return precedes(point.time, point.mark, other.time, other.mark)


@subroutine
def heap_push(
    heap: np.ndarray, cursor: Any, time: float, height: float, mark: int, channel: int, band: int, drawn: int
) -> None:
    """A full heap is marked by a size past its length. The solver then starts again from its counts, with more room."""
    place = cursor.heap_size
    cursor.heap_size += 1
    if place >= len(heap):
        return
    while place > 0 and precedes(time, mark, heap[(place - 1) >> 1].time, heap[(place - 1) >> 1].mark):
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    point = heap[place]
    point.time, point.height, point.mark, point.channel, point.band, point.drawn = (
        time,
        height,
        mark,
        channel,
        band,
        drawn,
    )


@subroutine
def heap_pop(heap: np.ndarray, cursor: Any) -> None:
    cursor.heap_size -= 1
    size, place = uint64(cursor.heap_size), uint64(0)
    last = heap[size]
    while uint64(2) * place + uint64(1) < size:
        child = uint64(2) * place + uint64(1)
        child += uint64(comes_first(heap[child + uint64(1)], heap[child]))  # the entry past the end is `last`
        if not comes_first(heap[child], last):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last


@step
def push(calendar: Calendar, time: float, height: float, mark: int, channel: int, is_ahead: bool) -> None:
    """Queue a point of this window if it `is_ahead`. That is as likely as not, so it is no branch."""
    cursor = calendar.cursor[0]
    bucket = uint64(min(int64((time - cursor.start) * cursor.buckets_per_second), cursor.buckets - 1) * is_ahead)
    fill = uint64(calendar.fill[bucket])
    if is_ahead & ((int64(bucket) <= cursor.open) | (fill == uint64(BUCKET_SIZE - 1))):
        heap_push(calendar.heap, cursor, time, height, mark, channel, 0, 0)
    else:
        point = calendar.points[bucket * uint64(BUCKET_SIZE) + fill]
        point.time, point.height, point.mark, point.channel, point.band = time, height, mark, channel, 0
        calendar.fill[bucket] = fill + uint64(is_ahead)
    cursor.pushed += is_ahead


@step
def open_window(calendar: Calendar, start: float, length: float, buckets: int) -> None:
    cursor = calendar.cursor[0]
    calendar.fill[: cursor.buckets] = 0
    cursor.start, cursor.buckets, cursor.buckets_per_second = start, buckets, buckets / length
    cursor.open, cursor.size, cursor.read, cursor.pushed = -1, 0, 0, 0


@step
def open_next_bucket(calendar: Calendar) -> None:
    """Sort it by ranking short keys, with no branch, then mend the rare pairs that the keys cannot tell apart."""
    cursor, keys, order = calendar.cursor[0], calendar.keys, calendar.order
    cursor.open += 1
    size, first = uint64(calendar.fill[cursor.open]), uint64(cursor.open * BUCKET_SIZE)
    cursor.size, cursor.read = size, 0
    keys[:] = 2**31 - 1
    for i in range(size):
        within = (calendar.points[first + i].time - cursor.start) * cursor.buckets_per_second - cursor.open
        keys[i] = int64(within * 2**23) * KEYS + int64(i)
    for i in range(size):
        order[count_below(keys, int32(keys[i]))] = first + i
    for i in range(1, int64(size)):
        while i > 0 and comes_first(calendar.points[order[i]], calendar.points[order[i - 1]]):
            order[i], order[i - 1] = order[i - 1], order[i]
            i -= 1
