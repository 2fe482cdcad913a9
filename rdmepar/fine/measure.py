"""Each channel's own Poisson point set in the plane of time and height, generated as far as it is needed.

The plane is cut into tiles, and a tile's points follow from the seed, the channel and the tile alone.

The floor holds the heights up to FLOOR / window, one tile to a window. Its points come in order of height, so a
channel need only remember the height of its next one. Nearly all events come from here.

Above the floor, bands double in height and their tiles halve in length. A band's points come in order of time, and
only its next one is queued. Bands keep the cost of an event bounded however far a rate outgrows the window.

Heights are held multiplied by the window's length, which is a power of two.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from rdmepar.fine.calendar import Calendar, heap_push, precedes, push
from rdmepar.fine.intrinsics import bits_of_float
from rdmepar.fine.random import philox, uniform
from rdmepar.fine.ziggurat import quick_exponential
from rdmepar.jit import step, subroutine

FLOOR = 32.0
BANDS = 63
_POINTS_PER_TILE = 4.0

CHANNEL = np.dtype(
    [
        ("count", np.float64),  # of the pool, in a jump channel
        ("scale", np.float64),  # a jump's rate for one molecule, or a reaction's coefficient
        ("next_height", np.float64),
        ("drawn", np.uint32),
        ("stamp", np.uint32),  # the window that next_height and drawn belong to
    ]
)
CLOCK = np.dtype(
    [
        ("key0", np.uint64),
        ("key1", np.uint64),
        ("length", np.float64),  # of a window
        ("window", np.int64),
        ("stamp", np.uint32),
        ("time", np.float64),  # with `mark`, the last point dealt with
        ("mark", np.uint64),
    ],
    align=True,
)


class Measure(NamedTuple):
    clock: np.ndarray
    channels: np.ndarray
    active: np.ndarray  # a bit for each channel that may have a propensity
    armed: np.ndarray  # for each channel, a bit for each band that has a point in the queue


@step
def cover_floor(measure: Measure, calendar: Calendar, c: int, level: float) -> None:
    """Queue those of the window's points that lie under `level`, are still ahead, and are not queued yet."""
    clock, channel = measure.clock[0], measure.channels[c]
    is_current = channel.stamp == clock.stamp
    height = channel.next_height if is_current else 0.0
    if height >= level:
        return
    drawn = uint64(channel.drawn) if is_current else uint64(0)
    measure.active[c >> uint64(6)] |= uint64(1) << (c & uint64(63))
    key0, key1 = clock.key0, clock.key1
    while height < level:
        first_gap, moment, mark, gap = philox(key0, key1, c, clock.window, 0, drawn)
        if drawn == 0:
            height = quick_exponential(first_gap, key0, key1)
            if height >= level:
                break
        time = (clock.window + uniform(moment)) * clock.length
        push(calendar, time, height, mark, c, precedes(clock.time, clock.mark, time, mark))
        height += quick_exponential(gap, key0, key1)
        drawn += uint64(1)
    channel.next_height, channel.drawn, channel.stamp = height, drawn, clock.stamp


@step
def band_bottom(band: int) -> float:
    """Also the band's own height."""
    return FLOOR * float(uint64(1) << uint64(band - 1))


@subroutine
def queue_next_in_band(heap: np.ndarray, cursor: Any, clock: Any, c: int, band: int, drawn: int) -> None:
    """Queue the band's first point after now. Now is a point of the band itself, if `drawn` is above zero."""
    rate = band_bottom(band) / clock.length
    tile = int64(clock.time * rate / _POINTS_PER_TILE)
    position = clock.time * rate if drawn else tile * _POINTS_PER_TILE
    key0, key1 = clock.key0, clock.key1
    while True:
        gap, height, mark, _ = philox(key0, key1, c, tile, band, drawn)
        position += quick_exponential(gap, key0, key1)
        drawn += 1
        if position >= (tile + 1) * _POINTS_PER_TILE:
            tile, drawn = tile + 1, 0
            position = tile * _POINTS_PER_TILE
        elif precedes(clock.time, clock.mark, position / rate, mark):
            heap_push(heap, cursor, position / rate, band_bottom(band) * (1 + uniform(height)), mark, c, band, drawn)
            return


@subroutine
def _arm(heap: np.ndarray, cursor: Any, clock: Any, c: int, missing: int) -> None:
    for band in range(1, BANDS + 1):
        if missing >> uint64(band - 1) == 0:
            break
        if (missing >> uint64(band - 1)) & uint64(1):
            queue_next_in_band(heap, cursor, clock, c, band, 0)


@step
def cover(measure: Measure, calendar: Calendar, c: int, level: float) -> bool:
    """Make sure that the queue holds the channel's next points under `level`. False if that is beyond doubles."""
    cover_floor(measure, calendar, c, min(level, FLOOR))
    if level <= FLOOR:
        return True
    clock = measure.clock[0]
    bands = (bits_of_float(level / FLOOR) >> uint64(52)) - uint64(1022)
    if bands > BANDS or level * clock.time > 2.0**50 * clock.length:
        return False
    needed = (uint64(1) << bands) - uint64(1)
    if needed & ~measure.armed[c]:
        _arm(calendar.heap, calendar.cursor[0], clock, c, needed & ~measure.armed[c])
        measure.armed[c] |= needed
    return True
