"""Time courses are packed among a network's values, and read in a time that does not grow with their rows.

The table of a course with n rows is a flat array of these parts:

    entries  part
    4        the header
    n        the times, in seconds
    n        the values
    n + 1    for n equal spans of time, the row in which each starts; and the last row
    2 n      a binary tree of the least value in each run of rows
    2 n      a binary tree of the largest value

In a tree, node n + i is row i, and node k covers nodes 2 k and 2 k + 1.
"""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.model.expressions.time_course import TimeCourse

# These are the entries of the header, and then its length.
_ROWS, _IS_LINEAR, _PERIOD, _SPANS_PER_SECOND, _HEADER = range(5)
# A span within this share of a whole period counts as one. The value is a round number, well above rounding errors.
_PERIOD_TOLERANCE = 1e-9


def pack(course: TimeCourse) -> np.ndarray:
    """Return the table of a time course."""
    times = course.times
    rows = len(times)
    spans_per_second = rows / (times[-1] - times[0]) if times[-1] > times[0] else 0.0
    span_of_row = np.minimum((times - times[0]) * spans_per_second, rows - 1).astype(int)
    rows_before_span = np.searchsorted(span_of_row, np.arange(rows + 1))
    span_starts = np.maximum(rows_before_span - 1, 0)

    header = [rows, course.is_linear, course.period, spans_per_second]
    least_tree = _tree(course.values, np.minimum)
    largest_tree = _tree(course.values, np.maximum)
    return np.concatenate([header, times, course.values, span_starts, least_tree, largest_tree])


def _tree(values: np.ndarray, choose: np.ufunc) -> np.ndarray:
    """Return the binary tree in which each node is `choose` of its two children. It is filled level by level."""
    tree = np.tile(values, 2)
    end = len(values)
    while end > 1:
        first = (end + 1) // 2
        left_children = tree[2 * first : 2 * end : 2]
        right_children = tree[2 * first + 1 : 2 * end : 2]
        tree[first:end] = choose(left_children, right_children)
        end = first
    return tree


@inlined
def _rows(table: np.ndarray) -> int:
    return int(table[_ROWS])


@inlined
def _time_of_row(table: np.ndarray, row: int) -> float:
    return table[_HEADER + row]


@inlined
def _value_of_row(table: np.ndarray, row: int) -> float:
    return table[_HEADER + _rows(table) + row]


@inlined
def _start_of_span(table: np.ndarray, span: int) -> int:
    return int(table[_HEADER + 2 * _rows(table) + span])


@inlined
def _least_of_node(table: np.ndarray, node: int) -> float:
    return table[_HEADER + 3 * _rows(table) + 1 + node]


@inlined
def _largest_of_node(table: np.ndarray, node: int) -> float:
    return table[_HEADER + 5 * _rows(table) + 1 + node]


@inlined
def _phase(table: np.ndarray, time: float) -> float:
    """Return the time since the start of its period, or the time itself if the course does not repeat."""
    if table[_PERIOD] < math.inf:
        return time % table[_PERIOD]
    return time


@subroutine
def _row_at(table: np.ndarray, time: float) -> int:
    """Return the last row that is no later than `time`, or -1 before the first. It bisects the rows of one span."""
    first_time = _time_of_row(table, 0)
    if not time >= first_time:  # it is earlier, or NaN
        return -1
    spans_passed = (time - first_time) * table[_SPANS_PER_SECOND]
    span = int(min(spans_passed, _rows(table) - 1))
    low = _start_of_span(table, span)
    high = _start_of_span(table, span + 1)
    while low < high:
        middle = (low + high + 1) // 2
        if _time_of_row(table, middle) <= time:
            low = middle
        else:
            high = middle - 1
    return low


@inlined
def _slope(table: np.ndarray, row: int) -> float:
    """Return the slope from this row to the next, per second."""
    if not table[_IS_LINEAR] or row < 0 or row == _rows(table) - 1:
        return 0.0
    rise = _value_of_row(table, row + 1) - _value_of_row(table, row)
    duration = _time_of_row(table, row + 1) - _time_of_row(table, row)
    return rise / duration


@inlined
def _interpolate(table: np.ndarray, row: int, time: float) -> float:
    """Return the value at a time, given the row that `_row_at` finds for it."""
    slope = _slope(table, row)
    first = _value_of_row(table, max(row, 0))
    if slope == 0:
        return first
    last = _value_of_row(table, row + 1)
    value = first + slope * (time - _time_of_row(table, row))
    # It is kept between the two rows, since rounding must not take a rate below zero.
    least = min(first, last)
    most = max(first, last)
    return min(max(value, least), most)


@subroutine
def value_at(table: np.ndarray, time: float) -> float:
    """Return the value of the course at a time."""
    phase = _phase(table, time)
    return _interpolate(table, _row_at(table, phase), phase)


@subroutine
def slope_at(table: np.ndarray, time: float) -> float:
    """Return the slope of the course at a time, per second."""
    phase = _phase(table, time)
    return _slope(table, _row_at(table, phase))


@subroutine
def _range_within_a_period(table: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """Return the least and the largest value between two phases."""
    start_row = _row_at(table, start)
    end_row = _row_at(table, end)
    at_start = _interpolate(table, start_row, start)
    at_end = _interpolate(table, end_row, end)
    least = min(at_start, at_end)
    most = max(at_start, at_end)

    # The rows between are the nodes from `left` up to, but without, `right`. Climb the trees from there, and take in
    # each node whose parent would reach outside.
    left = _rows(table) + start_row + 1
    right = _rows(table) + end_row + 1
    while left < right:
        if left % 2 == 1:
            least = min(least, _least_of_node(table, left))
            most = max(most, _largest_of_node(table, left))
        if right % 2 == 1:
            least = min(least, _least_of_node(table, right - 1))
            most = max(most, _largest_of_node(table, right - 1))
        left = (left + 1) // 2
        right = right // 2
    return least, most


@subroutine
def range_over(table: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """Return the least and the largest value of the course between two times."""
    period = table[_PERIOD]
    start_phase = _phase(table, start)
    end_phase = _phase(table, end)
    if period < math.inf and end - start >= period * (1 - _PERIOD_TOLERANCE):
        return _range_within_a_period(table, 0.0, period)
    if start_phase <= end_phase:
        return _range_within_a_period(table, start_phase, end_phase)

    # A new period begins on the way.
    least_before, most_before = _range_within_a_period(table, start_phase, period)
    least_after, most_after = _range_within_a_period(table, 0.0, end_phase)
    return min(least_before, least_after), max(most_before, most_after)
