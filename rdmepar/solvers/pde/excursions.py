"""Find what a formula does between the ends of a step, where the step's own stages never look.

Counts and time are taken along the straight line between the ends. Interval arithmetic bounds the formula on it.
A bound that is merely loose shrinks when the line is halved, and one that hides a pulse does not.
A point of the line is given as a share of it, from 0 at the start to 1 at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.system.network import Network
from rdmepar.system.programs import program
from rdmepar.system.programs.intervals import Interval, widen_over_counts
from rdmepar.system.system import System

# `excursion` returns this in place of a share if the formula stays in its range. No share is negative.
NONE = -1.0
# It returns this if the formula leaves its range at a mere point.
TOUCHES = -2.0
# The search halves the line so often. What is left, 6e-14 of it, is some hundred roundings of a double wide.
_HALVINGS = 44


class Line(NamedTuple):
    first: np.ndarray  # the counts at the start
    last: np.ndarray  # the counts at the end
    start: float  # s
    end: float  # s
    corners: np.ndarray  # (2, pools): working space, for the least and the largest counts
    floors: np.ndarray  # below which no count is taken to be


def floors_of_totals(system: System) -> np.ndarray:
    """Return the floor of each total that conditions read."""
    floors = system.continuum.floors
    return np.append(floors, floors[system.network.regional_pools])


@subroutine
def bounds_on(
    network: Network, code: np.ndarray, fields: np.ndarray, line: Line, left: float, right: float
) -> Interval:
    """Return bounds on a program between two shares of the line. If those are equal, both bounds are its value."""
    least_counts = line.corners[0]
    most_counts = line.corners[1]
    for i in range(len(code)):
        if code[i, program.OPERATION] == program.COUNT:
            pool = code[i, program.A]
            first = max(line.first[pool], line.floors[pool])
            rise = max(line.last[pool], line.floors[pool]) - first
            least_counts[pool] = first + min(left * rise, right * rise)
            most_counts[pool] = first + max(left * rise, right * rise)
    start = line.start + left * (line.end - line.start)
    end = line.start + right * (line.end - line.start)

    lo = network.registers[0]
    hi = network.registers[1]
    value = program.execute(code, network.values, fields, least_counts, 1, start, lo)
    if left == right:
        return value, value
    return widen_over_counts(code, network.values, most_counts, start, end, lo, hi)


@inlined
def _excess(bounds: Interval, least: float, most: float) -> float:
    """Return how far the bounds reach out of the range from `least` to `most`. Within it, that is zero or less."""
    low, high = bounds
    if math.isnan(low + high):
        return math.inf
    return max(least - low, high - most)


@subroutine
def excursion(network: Network, code: np.ndarray, fields: np.ndarray, line: Line, least: float, most: float) -> float:
    """Return a share of the line at which the formula is out of the range from `least` to `most`, or NONE or TOUCHES.

    The search keeps to the half whose bounds reach further out.
    """
    left = 0.0
    right = 1.0
    excess = _excess(bounds_on(network, code, fields, line, left, right), least, most)
    for _ in range(_HALVINGS):
        if excess <= 0:
            return NONE
        middle = (left + right) / 2
        at_middle = _excess(bounds_on(network, code, fields, line, middle, middle), least, most)
        if at_middle > 0:
            return middle
        in_left_half = _excess(bounds_on(network, code, fields, line, left, middle), least, most)
        in_right_half = _excess(bounds_on(network, code, fields, line, middle, right), least, most)
        if in_left_half >= in_right_half:
            right = middle
            excess = in_left_half
        else:
            left = middle
            excess = in_right_half
    if excess > 0 and left > 0 and right < 1:
        return TOUCHES
    return NONE


@kernel
def passing_condition(network: Network, line: Line, held: np.ndarray, holds: np.ndarray) -> tuple[int, float]:
    """Find a condition that is the same at both ends of a line of totals, but not between them.

    Return its index, and a share of the line at which it differs. If there is none, the share is TOUCHES, and the index
    is that of a condition which differs at a mere point, or else -1.
    """
    touched = -1
    for index, condition in enumerate(network.conditions):
        if held[index] != holds[index]:
            continue
        code = network.code[condition.code : condition.code_end]
        truth = 1.0 if held[index] else 0.0
        unused_fields = line.first  # a condition reads no field, so any array will do
        share = excursion(network, code, unused_fields, line, truth, truth)
        if share >= 0:
            return index, share
        if share == TOUCHES:
            touched = index
    return touched, TOUCHES


def has_thresholds(system: System) -> bool:
    """Return True if a condition, or a formula that compares, might be met in passing."""
    compares = np.isin(system.network.code[:, program.OPERATION], (program.LESS, program.AT_MOST)).any()
    return len(system.network.conditions) > 0 or bool(compares and system.readout.variables)
