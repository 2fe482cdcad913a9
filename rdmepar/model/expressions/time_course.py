"""A function of time that is given by its rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdmepar import units
from rdmepar.errors import InputError, quote
from rdmepar.units import Dimension


@dataclass(eq=False)
class TimeCourse:
    """It holds its first value before its rows, and its last after them. Two rows of one time make a jump."""

    name: str
    times: np.ndarray
    values: np.ndarray
    is_linear: bool
    period: float  # or infinite

    def __call__(self, time: Any) -> Any:
        if self.period < math.inf:
            time = np.mod(time, self.period)
        if self.is_linear:
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    def next_row(self, time: float) -> float:
        """Return the time of the first row that is no earlier than `time`, in seconds."""
        begun = math.floor(time / self.period) * self.period if self.period < math.inf else 0.0
        later = begun + np.append(self.times, self.period)
        row = min(int(np.searchsorted(later, time)), len(self.times))
        return max(float(later[row]), time)

    def __repr__(self) -> str:
        return self.name


def make_time_course(name: str, times: np.ndarray, values: np.ndarray, is_linear: bool, period: Any) -> TimeCourse:
    if len(times) != len(values) or not len(times):
        raise InputError(f"it has {len(times):,} times and {len(values):,} values; give one or more, as many of each")
    back = np.flatnonzero(np.diff(times) < 0)
    if len(back):
        row = back[0] + 1
        raise InputError(f"it goes back in time, to {times[row]:g} s after {times[row - 1]:g} s; sort its rows")
    if period is None:
        return TimeCourse(name, times, values, is_linear, math.inf)
    length = units.positive(period, units.TIME, "period")
    if times[0] < 0 or times[-1] > length * (1 + 1e-12):
        raise InputError(f"its times must lie within one period, from 0 to {length:g} s")
    # Add the last row of the period before, and the first row of the period after.
    times = np.concatenate([times[-1:] - length, np.minimum(times, length), times[:1] + length])
    values = np.concatenate([values[-1:], values, values[:1]])
    return TimeCourse(name, np.maximum.accumulate(times), values, is_linear, period=length)


def column(given: Any, what: str) -> tuple[np.ndarray, Dimension | None]:
    """Return the values and the dimension of a sequence of numbers, or of quantities of one kind."""
    if not units.is_sequence(given):
        raise InputError(f"{what} must be a sequence, not {quote(given)}")
    if hasattr(given, "magnitude"):
        size, dimension = units.parse(type(given)(1, given.units))
        return size * column(given.magnitude, what)[0], dimension
    array = np.asarray(given)
    if array.dtype.kind in "fiub":
        bad = np.flatnonzero(~np.isfinite(array))
        if len(bad):
            raise InputError(f"{what} has {array[bad[0]]} in row {bad[0] + 1}; fill it in, or leave the row out")
        return array.astype(float), None
    quantities = [units.parse(entry) for entry in given]
    kinds = {quantity.dimension for quantity in quantities if quantity.value or quantity.dimension}
    if len(kinds) > 1:
        raise InputError(f"{what} mixes units of different kinds, or some with none; give all the same kind")
    return np.array([quantity.value for quantity in quantities]), next(iter(kinds), None)
