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
        time = np.mod(time, self.period) if self.period < math.inf else time
        if self.is_linear:
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    def next_row(self, time: float) -> float:
        """The time of the first that is no earlier."""
        begun = math.floor(time / self.period) * self.period if self.period < math.inf else 0.0
        later = begun + np.append(self.times, self.period)
        return max(float(later[min(int(np.searchsorted(later, time)), len(self.times))]), time)

    def __repr__(self) -> str:
        return self.name


def make_time_course(name: str, times: np.ndarray, values: np.ndarray, is_linear: bool, period: Any) -> TimeCourse:
    if len(times) != len(values) or not len(times):
        raise InputError(f"it has {len(times):,} times and {len(values):,} values; give one or more, as many of each")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        row = back[0] + 1
        raise InputError(f"it goes back in time, to {times[row]:g} s after {times[row - 1]:g} s; sort its rows")
    if period is None:
        return TimeCourse(name, times, values, is_linear, math.inf)
    length = units.positive(period, units.TIME, "period")
    if times[0] < 0 or times[-1] > length * (1 + 1e-12):
        raise InputError(f"its times must lie within one period, from 0 to {length:g} s")
    times = np.concatenate([times[-1:] - length, np.minimum(times, length), times[:1] + length])
    return TimeCourse(
        name, np.maximum.accumulate(times), np.concatenate([values[-1:], values, values[:1]]), is_linear, length
    )


def column(given: Any, what: str) -> tuple[np.ndarray, Dimension | None]:
    """Numbers, or quantities of one kind."""
    if not units.is_sequence(given):
        raise InputError(f"{what} must be a sequence, not {quote(given)}")
    if hasattr(given, "magnitude"):
        size, dimension = units.parse(type(given)(1, given.units))
        return size * column(given.magnitude, what)[0], dimension
    if (array := np.asarray(given)).dtype.kind in "fiub":
        if len(bad := np.flatnonzero(~np.isfinite(array))):
            raise InputError(f"{what} has {array[bad[0]]} in row {bad[0] + 1}; fill it in, or leave the row out")
        return array.astype(float), None
    quantities = [units.parse(entry) for entry in given]
    kinds = {quantity.dimension for quantity in quantities if quantity.value or quantity.dimension}
    if len(kinds) > 1:
        raise InputError(f"{what} mixes units of different kinds, or some with none; give all the same kind")
    return np.array([quantity.value for quantity in quantities]), next(iter(kinds), None)
