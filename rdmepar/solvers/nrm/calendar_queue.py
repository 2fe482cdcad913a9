"""The points of `nrm` wait in a calendar queue (Brown 1988).

It has small buckets over a window of time, a store for later points, and a heap for those that find no room in either.
A bucket is sorted once, when it is opened. Each window is fitted to the pace of the last. New points wait in a tray
until the next bucket opens, so that no event waits for their memory.

The sizes chosen here change the speed, but never the order in which points come out.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int32, int64, uint64

from rdmepar.kernels.heap import POINT, Point, comes_first, heap_push, read, write
from rdmepar.kernels.intrinsics import KEYS, count_below, prefetch
from rdmepar.kernels.jit import inlined
from rdmepar.kernels.memory import aligned

# A bucket has room for this many points, which must not pass KEYS. At 32 bytes each they fill 15 cache lines. That
# number is odd, so that buckets do not compete for the same few sets of the cache.
BUCKET_SIZE = 30
# A window is fitted so that its buckets get half full on average.
_POINTS_PER_BUCKET = BUCKET_SIZE // 2
# A window has at least this many buckets. It is a round number.
_FEWEST_BUCKETS = 64
# It has one more bucket for this many points in the store. So it deals with about twice the points that it deals out.
_STORED_PER_BUCKET = 8
# A window is overrun once it has taken this many points for each bucket. That is twice what they can hold.
_OVERRUN_PER_BUCKET = 2 * BUCKET_SIZE
# The tray has room for this many points. It is a round number.
_TRAY_SIZE = 128
# A bucket is at most this many seconds wide, so that a window stays finite when the rate is zero.
_WIDEST_BUCKET = 1e290
# A bucket's width is at least this share of the time, which is 2^12 roundings of a double.
_NARROWEST_SHARE = 2.0**-40
# A time this many widths after a bucket's start lies past the bucket. The 1% is a round margin for rounding.
_SAFELY_PAST = 1.01
# Sort keys count this many to a bucket's width, which leaves them well within an int32.
_KEYS_PER_WIDTH = 2**28
# Unused keys are set to the largest int32, so that they lie below no other.
_UNUSED_KEY = 2**31 - 1

# This record says where the queue stands.
CURSOR = np.dtype(
    [
        ("start", np.float64),  # s; of the window
        ("buckets_per_second", np.float64),
        ("buckets", np.float64),  # in the window
        ("first", np.uint64),  # of them; the last lies just before the store
        ("open", np.uint64),  # the bucket being read
        ("beyond", np.float64),  # a time just after that bucket
        ("size", np.uint64),  # of that bucket
        ("read", np.uint64),  # points, from that bucket
        ("tray_size", np.uint64),
        ("heap_size", np.uint64),
        ("store_ran_short", np.int64),
        ("taken", np.int64),  # points, in this window
    ]
)


class Calendar(NamedTuple):
    """These arrays make up the queue."""

    cursor: np.ndarray  # (1,)
    points: np.ndarray  # BUCKET_SIZE to a bucket, and then the store; each fills from its end
    room: np.ndarray  # left in each bucket, and in the store; none in a bucket once it is open
    keys: np.ndarray  # (KEYS,): working space for sorting
    permutation: np.ndarray  # (BUCKET_SIZE,): where the open bucket's points lie in `points`, earliest first
    tray: np.ndarray
    heap: np.ndarray
    store: int  # its number as a bucket
    capacity: int  # of the store


def make_calendar(capacity: int, heap_size: int) -> Calendar:
    """Return an empty calendar whose store and heap have room for so many points."""
    most_buckets = capacity // _STORED_PER_BUCKET + _FEWEST_BUCKETS
    store = most_buckets + 1  # A new window's cursor stands one bucket before its first.
    calendar = Calendar(
        cursor=np.zeros(1, CURSOR),
        points=aligned(store * BUCKET_SIZE + capacity, POINT),
        room=np.zeros(store + 1, np.uint32),
        keys=aligned(KEYS, np.dtype(np.int32)),
        permutation=np.zeros(BUCKET_SIZE, np.uint64),
        tray=aligned(_TRAY_SIZE, POINT),
        heap=aligned(heap_size, POINT),
        store=store,
        capacity=capacity,
    )
    _clear(calendar)
    return calendar


def _clear(calendar: Calendar) -> None:
    """Drop all points. Until a window opens, the store takes every new one."""
    calendar.cursor[:] = 0
    calendar.cursor["beyond"] = np.inf
    calendar.cursor["first"] = calendar.store
    calendar.room[calendar.store] = calendar.capacity


def emptied(calendar: Calendar) -> Calendar:
    """Return the same calendar with no points, or a larger one if it ran short."""
    cursor = calendar.cursor[0]
    in_heap = int(cursor["heap_size"])
    if cursor["store_ran_short"] or calendar.room[calendar.store] == 0:
        needed = calendar.capacity + in_heap
        return make_calendar(3 * needed // 2, len(calendar.heap))
    if in_heap > len(calendar.heap):
        return make_calendar(calendar.capacity, 2 * in_heap)
    _clear(calendar)
    return calendar


@inlined
def bucket_for(cursor: Any, time: float) -> int:
    """Return the bucket of a time. For a time past the window, that is the store."""
    position = (time - cursor.start) * cursor.buckets_per_second
    clipped = min(max(position, 0.0), cursor.buckets)
    return cursor.first + uint64(int64(clipped))


@inlined
def places_in(calendar: Calendar, bucket: int) -> tuple[int, int]:
    """Return where a bucket's points start and end. The store, and what lies past it, count as empty."""
    if bucket >= uint64(calendar.store):
        return uint64(0), uint64(0)
    start = bucket * uint64(BUCKET_SIZE)
    return start + calendar.room[bucket], start + uint64(BUCKET_SIZE)


@inlined
def _file(calendar: Calendar, new: Point) -> None:
    """Put a point in its bucket or in the store. If there is no room, put it in the heap."""
    cursor = calendar.cursor[0]
    time, _, _ = new
    bucket = bucket_for(cursor, time)
    room = uint64(calendar.room[bucket])
    if room != uint64(0):
        room_left = room - uint64(1)
        calendar.room[bucket] = room_left
        place = bucket * uint64(BUCKET_SIZE) + room_left
        # Two points fill a cache line, so this asks for the line that the bucket fills next.
        prefetch(calendar.points, place - uint64(2))
        write(calendar.points[place], new)
    else:
        heap_push(calendar.heap, cursor, new)


@inlined
def push(calendar: Calendar, new: Point) -> None:
    """Add a point to the queue. It waits in the tray if it comes after the open bucket."""
    cursor = calendar.cursor[0]
    time, _, _ = new
    if time > cursor.beyond and cursor.tray_size < uint64(len(calendar.tray)):
        write(calendar.tray[cursor.tray_size], new)
        cursor.tray_size += uint64(1)
    else:
        _file(calendar, new)


@inlined
def _empty_tray(calendar: Calendar) -> None:
    cursor = calendar.cursor[0]
    for i in range(cursor.tray_size):
        _file(calendar, read(calendar.tray[i]))
    cursor.tray_size = 0


@inlined
def _bucket_width(start: float, rate: float) -> float:
    """Return the width in seconds of buckets for points that come at this rate, from the time `start` on."""
    fitted = min(_POINTS_PER_BUCKET / rate, _WIDEST_BUCKET)
    return max(fitted, start * _NARROWEST_SHARE)


@inlined
def open_window(calendar: Calendar, start: float, rate: float) -> None:
    """Lay out buckets for points that come at about this rate, and deal the store out among them."""
    cursor = calendar.cursor[0]
    store = calendar.store
    waiting = calendar.capacity - int64(calendar.room[store])
    if waiting == calendar.capacity:
        cursor.store_ran_short = True

    buckets = waiting // _STORED_PER_BUCKET + _FEWEST_BUCKETS
    first = store - buckets
    cursor.start = start
    cursor.buckets = buckets
    cursor.buckets_per_second = 1 / _bucket_width(start, rate)
    cursor.first = first
    cursor.open = first - 1
    cursor.size = 0
    cursor.read = 0
    cursor.taken = 0

    calendar.room[first:store] = BUCKET_SIZE
    calendar.room[store] = calendar.capacity
    # The store is read in the order in which it fills, so a point that goes back there overwrites none that is unread.
    for i in range(waiting):
        place = uint64(len(calendar.points) - 1 - i)
        _file(calendar, read(calendar.points[place]))


@inlined
def is_overrun(cursor: Any, allowance: int) -> bool:
    """Return True if points come so much faster than the window was fitted to that the heap does most of the work."""
    return cursor.taken > _OVERRUN_PER_BUCKET * cursor.buckets + allowance


@inlined
def _sort_by_keys(calendar: Calendar, first: int, start: float) -> bool:
    """Sort the open bucket with no branch, by ranking short keys. Return False if it failed, as two keys were equal.

    The bucket's points lie from the place `first` on, and it begins at the time `start`.
    """
    cursor = calendar.cursor[0]
    keys = calendar.keys
    size = cursor.size
    keys_per_second = cursor.buckets_per_second * _KEYS_PER_WIDTH
    keys[:] = _UNUSED_KEY
    for i in range(size):
        elapsed = calendar.points[first + i].time - start
        keys[i] = int64(elapsed * keys_per_second)
    # Equal keys share the lower rank, so the ranks then add up to less than the indices.
    shortfall = uint64(0)
    for i in range(size):
        rank = count_below(keys, int32(keys[i]))
        calendar.permutation[rank] = first + i
        shortfall += i - rank
    return shortfall == uint64(0)


@inlined
def _sort_by_insertion(calendar: Calendar, first: int) -> None:
    """Sort the open bucket, whose points lie from the place `first` on, by their full times and labels."""
    points = calendar.points
    permutation = calendar.permutation
    for i in range(int64(calendar.cursor[0].size)):
        place = first + uint64(i)
        j = i
        while j > 0 and comes_first(points[place], points[permutation[j - 1]]):
            permutation[j] = permutation[j - 1]
            j -= 1
        permutation[j] = place


@inlined
def open_next_bucket(calendar: Calendar) -> None:
    """Move on to the next bucket, and sort it. After the last bucket of a window, first open the next window."""
    cursor = calendar.cursor[0]
    _empty_tray(calendar)
    if int64(cursor.open) + 1 == calendar.store:
        duration = cursor.buckets / cursor.buckets_per_second
        rate = (cursor.taken + 1) / duration
        open_window(calendar, cursor.start + duration, rate)

    cursor.open += uint64(1)
    first, end = places_in(calendar, cursor.open)
    calendar.room[cursor.open] = 0
    cursor.size = end - first
    cursor.read = 0
    cursor.taken += int64(end - first)

    width = 1 / cursor.buckets_per_second
    start = cursor.start + int64(cursor.open - cursor.first) * width
    cursor.beyond = start + _SAFELY_PAST * width
    if not _sort_by_keys(calendar, first, start):
        _sort_by_insertion(calendar, first)
