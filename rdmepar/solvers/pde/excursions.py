"""What a formula does between the ends of a step, where the step's own stages never look.

Counts and time are taken along the straight line between the ends. Interval arithmetic bounds the formula on it.
A bound that is merely loose shrinks when the line is halved, and one that hides a pulse does not.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.system.network import Network
from rdmepar.system.programs import program
from rdmepar.system.programs.intervals import widen_over_counts

NONE = -1.0
TOUCHES = -2.0
_HALVINGS = 44


class Line(NamedTuple):
    first: np.ndarray  # counts
    last: np.ndarray
    start: float
    end: float
    corners: np.ndarray  # (2, pools): working space


@subroutine
def bounds_on(network: Network, code: np.ndarray, fields: np.ndarray, line: Line, a: float, b: float) -> Any:
    """On the part of the line from the share `a` of it to `b`."""
    for i in range(len(code)):
        if code[i, 0] == program.COUNT:
            pool = code[i, 1]
            first = max(line.first[pool], 0.0)
            rise = max(line.last[pool], 0.0) - max(line.first[pool], 0.0)
            line.corners[0, pool] = first + min(a * rise, b * rise)
            line.corners[1, pool] = first + max(a * rise, b * rise)
    start = line.start + a * (line.end - line.start)
    end = line.start + b * (line.end - line.start)
    lo = network.registers[0]
    hi = network.registers[1]
    value = program.execute(code, network.values, fields, line.corners[0], 1, start, lo)
    return (value, value) if a == b else widen_over_counts(code, network.values, line.corners[1], start, end, lo, hi)


@inlined
def _excess(bounds: Any, least: float, most: float) -> float:
    return math.inf if math.isnan(bounds[0] + bounds[1]) else max(least - bounds[0], bounds[1] - most)


@subroutine
def excursion(network: Network, code: np.ndarray, fields: np.ndarray, line: Line, least: float, most: float) -> float:
    """A share of the line at which the formula is out of the range; or NONE; or TOUCHES, if that is a mere point."""
    a = 0.0
    b = 1.0
    excess = _excess(bounds_on(network, code, fields, line, a, b), least, most)
    for _ in range(_HALVINGS):
        if excess <= 0:
            return NONE
        middle = (a + b) / 2
        if _excess(bounds_on(network, code, fields, line, middle, middle), least, most) > 0:
            return middle
        early = _excess(bounds_on(network, code, fields, line, a, middle), least, most)
        late = _excess(bounds_on(network, code, fields, line, middle, b), least, most)
        a, b, excess = (a, middle, early) if early >= late else (middle, b, late)
    return TOUCHES if excess > 0 and a > 0 and b < 1 else NONE


@kernel
def passing_condition(network: Network, line: Line, held: np.ndarray, holds: np.ndarray) -> tuple[int, float]:
    """A condition that is the same at both ends of a line of totals but not between them, and where; or -1."""
    touched = -1
    for index, condition in enumerate(network.conditions):
        if held[index] == holds[index]:
            code = network.code[condition.code : condition.code_end]
            truth = 1.0 * held[index]
            share = excursion(network, code, line.first, line, truth, truth)
            if share >= 0:
                return index, share
            touched = index if share == TOUCHES else touched
    return touched, TOUCHES
