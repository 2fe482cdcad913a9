"""Time courses for the kernels: packed among a network's values, and read in a time that does not grow with the rows.

A table is its header; its times; its values; for equal spans of time, the row in which each starts; and two binary
trees, of the least and of the largest value in each run of rows.
"""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.model.expressions.time_course import TimeCourse

_ROWS, _IS_LINEAR, _PERIOD, _SPANS_PER_SECOND, _HEADER = range(5)


def pack(course: TimeCourse) -> np.ndarray:
    times = course.times
    rows = len(course.times)
    density = rows / (times[-1] - times[0]) if times[-1] > times[0] else 0.0
    spans = np.minimum((times - times[0]) * density, rows - 1).astype(int)
    starts = np.maximum(np.searchsorted(spans, np.arange(rows + 1)) - 1, 0)
    trees = [np.tile(course.values, 2) for _ in range(2)]
    for tree, choose in zip(trees, (np.minimum, np.maximum), strict=True):
        end = rows
        while end > 1:
            first = (end + 1) // 2
            tree[first:end] = choose(tree[2 * first : 2 * end : 2], tree[2 * first + 1 : 2 * end : 2])
            end = first
    return np.concatenate([[rows, course.is_linear, course.period, density], times, course.values, starts, *trees])


@inlined
def _phase(table: np.ndarray, time: float) -> float:
    return time % table[_PERIOD] if table[_PERIOD] < math.inf else time


@subroutine
def _row(table: np.ndarray, time: float) -> int:
    """The last that is no later; -1 before the first."""
    rows = int(table[_ROWS])
    if not time >= table[_HEADER]:
        return -1
    span = _HEADER + 2 * rows + int(min((time - table[_HEADER]) * table[_SPANS_PER_SECOND], rows - 1))
    low = int(table[span])
    high = int(table[span + 1])
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if table[_HEADER + middle] <= time else (low, middle - 1)
    return low


@inlined
def _slope(table: np.ndarray, row: int) -> float:
    rows = int(table[_ROWS])
    at = _HEADER + row
    if not table[_IS_LINEAR] or row < 0 or row == rows - 1:
        return 0.0
    return (table[at + rows + 1] - table[at + rows]) / (table[at + 1] - table[at])


@inlined
def _value(table: np.ndarray, row: int, time: float) -> float:
    at = _HEADER + max(row, 0)
    slope = _slope(table, row)
    first = table[at + int(table[_ROWS])]
    if slope == 0:
        return first
    value = first + slope * (time - table[at])
    last = table[at + int(table[_ROWS]) + 1]
    return min(max(value, min(first, last)), max(first, last))  # rounding must not take a rate below zero


@subroutine
def value_at(table: np.ndarray, time: float) -> float:
    return _value(table, _row(table, _phase(table, time)), _phase(table, time))


@subroutine
def slope_at(table: np.ndarray, time: float) -> float:
    return _slope(table, _row(table, _phase(table, time)))


@subroutine
def _range_within_a_period(table: np.ndarray, start: float, end: float) -> tuple[float, float]:
    rows = int(table[_ROWS])
    first = _row(table, start)
    last = _row(table, end)
    early = _value(table, first, start)
    late = _value(table, last, end)
    lows = _HEADER + 3 * rows + 1
    least = min(early, late)
    most = max(early, late)
    left = rows + first + 1
    right = rows + last + 1
    while left < right:
        for node, is_inside in ((left, left % 2), (right - 1, right % 2)):
            if is_inside:
                least = min(least, table[lows + node])
                most = max(most, table[lows + 2 * rows + node])
        left = (left + 1) // 2
        right = right // 2
    return least, most


@subroutine
def range_over(table: np.ndarray, start: float, end: float) -> tuple[float, float]:
    period = table[_PERIOD]
    early = _phase(table, start)
    late = _phase(table, end)
    if period < math.inf and end - start >= period * (1 - 1e-9):
        return _range_within_a_period(table, 0.0, period)
    if early <= late:
        return _range_within_a_period(table, early, late)
    before = _range_within_a_period(table, early, period)
    after = _range_within_a_period(table, 0.0, late)
    return min(before[0], after[0]), max(before[1], after[1])
