"""The queue of `nrm`: small buckets over a window of time, a store for later points, and a heap for all the rest.

A bucket is sorted once, when it is opened. Each window is fitted to the pace of the last, which changes the speed and
never the order. New points wait in a tray until the next bucket opens, so that no event waits for their memory.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int32, int64, uint64

from rdmepar.kernels.heap import POINT, Point, comes_first, heap_push, read, write
from rdmepar.kernels.intrinsics import KEYS, count_below, prefetch
from rdmepar.kernels.jit import inlined
from rdmepar.kernels.memory import aligned

BUCKET_SIZE = 30  # an odd number of cache lines, so that buckets do not compete for the same few
_POINTS_PER_BUCKET = 15
_FEWEST_BUCKETS = 64
_STORED_PER_BUCKET = 8  # so a window deals with about twice the points that it must first deal out
CURSOR = np.dtype(
    [
        ("start", np.float64),  # of the window
        ("buckets_per_second", np.float64),
        ("buckets", np.float64),  # in the window
        ("first", np.uint64),  # of them; the last lies just before the store
        ("open", np.uint64),  # the bucket being read
        ("beyond", np.float64),  # a time just after that bucket
        ("size", np.uint64),  # of that bucket
        ("read", np.uint64),
        ("tray_size", np.uint64),
        ("heap_size", np.uint64),
        ("store_ran_short", np.int64),
        ("taken", np.int64),  # points, in this window
    ]
)


class Calendar(NamedTuple):
    cursor: np.ndarray
    points: np.ndarray  # BUCKET_SIZE to a bucket, and then the store. Each fills from its end.
    room: np.ndarray  # left in each bucket, and in the store. None in a bucket once it is open.
    keys: np.ndarray
    order: np.ndarray  # of the open bucket's points
    tray: np.ndarray
    heap: np.ndarray
    store: int  # its number as a bucket
    capacity: int  # of the store


def make_calendar(capacity: int, heap_size: int) -> Calendar:
    store = capacity // _STORED_PER_BUCKET + _FEWEST_BUCKETS + 1
    calendar = Calendar(
        cursor=np.zeros(1, CURSOR),
        points=aligned(store * BUCKET_SIZE + capacity, POINT),
        room=np.zeros(store + 1, np.uint32),
        keys=aligned(KEYS, np.dtype(np.int32)),
        order=np.zeros(BUCKET_SIZE, np.uint64),
        tray=aligned(128, POINT),
        heap=aligned(heap_size, POINT),
        store=store,
        capacity=capacity,
    )
    return _cleared(calendar)


def _cleared(calendar: Calendar) -> Calendar:
    """Until a window opens, the store takes every point."""
    calendar.cursor[:] = 0
    calendar.cursor["beyond"] = np.inf
    calendar.cursor["first"] = calendar.store
    calendar.room[-1] = calendar.capacity
    return calendar


def emptied(calendar: Calendar) -> Calendar:
    """The same calendar, or a larger one if it ran short."""
    in_heap = int(calendar.cursor["heap_size"][0])
    if calendar.cursor["store_ran_short"][0] or calendar.room[-1] == 0:
        return make_calendar(3 * (calendar.capacity + in_heap) // 2, len(calendar.heap))
    return make_calendar(calendar.capacity, 2 * in_heap) if in_heap > len(calendar.heap) else _cleared(calendar)


@inlined
def bucket_for(cursor: Any, time: float) -> int:
    position = (time - cursor.start) * cursor.buckets_per_second
    return cursor.first + uint64(int64(min(max(position, 0.0), cursor.buckets)))


@inlined
def places_in(calendar: Calendar, bucket: int) -> tuple[int, int]:
    """Where its points start and end. The store, and what lies past it, count as empty."""
    if bucket >= uint64(calendar.store):
        return uint64(0), uint64(0)
    start = bucket * uint64(BUCKET_SIZE)
    return start + calendar.room[bucket], start + uint64(BUCKET_SIZE)


@inlined
def _file(calendar: Calendar, new: Point) -> None:
    bucket = bucket_for(calendar.cursor[0], new[0])
    room = uint64(calendar.room[bucket])
    if room:
        calendar.room[bucket] = room - uint64(1)
        place = bucket * uint64(BUCKET_SIZE) + room - uint64(1)
        prefetch(calendar.points, place - uint64(2))
        write(calendar.points[place], new)
    else:
        heap_push(calendar.heap, calendar.cursor[0], new)


@inlined
def push(calendar: Calendar, new: Point) -> None:
    cursor = calendar.cursor[0]
    if new[0] > cursor.beyond and cursor.tray_size < uint64(len(calendar.tray)):
        write(calendar.tray[cursor.tray_size], new)
        cursor.tray_size += uint64(1)
    else:
        _file(calendar, new)


@inlined
def _empty_tray(calendar: Calendar) -> None:
    for i in range(calendar.cursor[0].tray_size):
        _file(calendar, read(calendar.tray[i]))
    calendar.cursor[0].tray_size = 0


@inlined
def open_window(calendar: Calendar, start: float, rate: float) -> None:
    """Lay out buckets for points that come at about this rate, and deal the store out among them."""
    cursor = calendar.cursor[0]
    store = calendar.store
    waiting = calendar.capacity - int64(calendar.room[store])
    cursor.store_ran_short |= waiting == calendar.capacity
    buckets = waiting // _STORED_PER_BUCKET + _FEWEST_BUCKETS
    width = max(min(_POINTS_PER_BUCKET / rate, 1e290), start * 2.0**-40)  # many roundings of a time wide
    cursor.start = start
    cursor.buckets = buckets
    cursor.buckets_per_second = 1 / width
    cursor.first = store - buckets
    cursor.open = store - buckets - 1
    cursor.size = 0
    cursor.read = 0
    cursor.taken = 0
    calendar.room[store - buckets : store] = BUCKET_SIZE
    calendar.room[store] = calendar.capacity
    for i in range(waiting):
        _file(calendar, read(calendar.points[uint64(len(calendar.points) - 1 - i)]))


@inlined
def is_overrun(cursor: Any, allowance: int) -> bool:
    """Whether points come so much faster than the window was fitted to that the heap does most of the work."""
    return cursor.taken > 4 * _POINTS_PER_BUCKET * cursor.buckets + allowance


@inlined
def _sort_open_bucket(calendar: Calendar, first: int, start: float) -> None:
    """By ranking short keys, with no branch. Where two keys are equal, by insertion."""
    cursor = calendar.cursor[0]
    keys = calendar.keys
    order = calendar.order
    points = calendar.points
    size = cursor.size
    scale = cursor.buckets_per_second * 2**28
    lost_ranks = uint64(0)
    keys[:] = 2**31 - 1
    for i in range(size):
        keys[i] = int64((points[first + i].time - start) * scale)
    for i in range(size):
        rank = count_below(keys, int32(keys[i]))
        order[rank] = first + i
        lost_ranks += i - rank
    for i in range(int64(size) if lost_ranks else 0):
        order[i] = first + uint64(i)
        while i > 0 and comes_first(points[order[i]], points[order[i - 1]]):
            order[i], order[i - 1] = order[i - 1], order[i]
            i -= 1


@inlined
def open_next_bucket(calendar: Calendar) -> None:
    cursor = calendar.cursor[0]
    _empty_tray(calendar)
    if int64(cursor.open) + 1 == calendar.store:
        length = cursor.buckets / cursor.buckets_per_second
        open_window(calendar, cursor.start + length, (cursor.taken + 1) / length)
    cursor.open += uint64(1)
    first, end = places_in(calendar, cursor.open)
    calendar.room[cursor.open] = 0
    cursor.size = end - first
    cursor.read = 0
    cursor.taken += int64(end - first)
    width = 1 / cursor.buckets_per_second
    start = cursor.start + int64(cursor.open - cursor.first) * width
    cursor.beyond = start + 1.01 * width
    _sort_open_bucket(calendar, first, start)
