"""Interval arithmetic bounds a program over a span of time or of counts, as exact sampling by thinning needs."""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.programs import program as op
from rdmepar.system.programs import tables

Interval = tuple[float, float]  # a lower and an upper bound

# Among the positive numbers, the gamma function is least here, where digamma is zero.
_GAMMA_LEAST_AT = 1.4616321449683623
# This is its value there.
_GAMMA_LEAST = 0.8856031944108886


@inlined
def _hull(a: float, b: float, c: float, d: float) -> Interval:
    """Return the least interval that holds four numbers. It is unbounded if their sum is NaN."""
    if math.isnan(a + b + c + d):
        return -math.inf, math.inf
    return min(a, b, c, d), max(a, b, c, d)


@inlined
def _truth(certainly: bool, possibly: bool) -> Interval:
    """Return the bounds on a comparison, which is 1 where it is true and 0 where it is false."""
    low = 1.0 if certainly else 0.0
    high = 1.0 if possibly else 0.0
    return low, high


@inlined
def _power(base_lo: float, base_hi: float, exponent_lo: float, exponent_hi: float) -> Interval:
    """Return the bounds on a power."""
    if exponent_lo != exponent_hi or exponent_lo != np.floor(exponent_lo):
        # A fractional power of a negative base is no number, and is reported when it is met.
        base_lo = max(base_lo, 0.0)
        base_hi = max(base_hi, 0.0)
    low, high = _hull(base_lo**exponent_lo, base_lo**exponent_hi, base_hi**exponent_lo, base_hi**exponent_hi)
    if base_lo < 0 <= base_hi:
        if exponent_lo >= 0:
            return min(low, 0.0), high
        return -math.inf, math.inf  # there is a pole at zero
    return low, high


@inlined
def _wave(at_lo: float, at_hi: float, lo: float, hi: float, crest: float) -> Interval:
    """Return the bounds on a sine or cosine from `lo` to `hi`, given its values there and an angle where it is 1."""
    turns_lo = (lo - crest) / (2 * math.pi)
    turns_hi = (hi - crest) / (2 * math.pi)
    has_crest = np.ceil(turns_lo) <= turns_hi
    has_trough = np.ceil(turns_lo - 0.5) <= turns_hi - 0.5
    low = -1.0 if has_trough else min(at_lo, at_hi)
    high = 1.0 if has_crest else max(at_lo, at_hi)
    return low, high


@subroutine
def _binary(operation: int, a_lo: float, a_hi: float, b_lo: float, b_hi: float) -> Interval:
    """Return the bounds on an operation, given those on its operands a and b."""
    if operation == op.ADD:
        return a_lo + b_lo, a_hi + b_hi
    if operation == op.SUBTRACT:
        return a_lo - b_hi, a_hi - b_lo
    if operation == op.MULTIPLY:
        return _hull(a_lo * b_lo, a_lo * b_hi, a_hi * b_lo, a_hi * b_hi)
    if operation == op.DIVIDE:
        if b_lo >= 0 or b_hi < 0:
            return _hull(a_lo / b_lo, a_lo / b_hi, a_hi / b_lo, a_hi / b_hi)
        return -math.inf, math.inf  # the divisor passes through zero
    if operation == op.POWER:
        return _power(a_lo, a_hi, b_lo, b_hi)
    if operation == op.LESS:
        return _truth(a_hi < b_lo, a_lo < b_hi)
    if operation == op.AT_MOST:
        return _truth(a_hi <= b_lo, a_lo <= b_hi)
    if operation == op.EQUAL:
        return _truth(a_lo == a_hi == b_lo == b_hi, a_lo <= b_hi and b_lo <= a_hi)
    return op.apply(operation, a_lo, b_lo), op.apply(operation, a_hi, b_hi)  # MIN and MAX rise with both operands


@subroutine
def _unary(operation: int, lo: float, hi: float) -> Interval:
    """Return the bounds on a function from `lo` to `hi`, as far as that is within its domain."""
    if operation in (op.LOG, op.SQRT):
        lo = max(lo, 0.0)
    elif operation == op.ASIN:
        lo = max(lo, -1.0)
        hi = min(hi, 1.0)
    at_lo = op.apply(operation, lo, 0.0)
    at_hi = op.apply(operation, hi, 0.0)
    if lo == hi:
        return at_lo, at_hi
    if operation in (op.SIN, op.COS):
        crest = math.pi / 2 if operation == op.SIN else 0.0
        return _wave(at_lo, at_hi, lo, hi, crest)
    if operation == op.ABS:
        least = 0.0 if lo < 0 < hi else min(at_lo, at_hi)
        return least, max(at_lo, at_hi)
    if operation == op.GAMMA:
        if lo > 0:
            least = _GAMMA_LEAST if lo < _GAMMA_LEAST_AT < hi else min(at_lo, at_hi)
            return least, max(at_lo, at_hi)
        return -math.inf, math.inf  # it has poles from zero down
    return at_lo, at_hi  # all the others rise


@subroutine
def widen_over_counts(
    code: np.ndarray, values: np.ndarray, most: np.ndarray, start: float, end: float, lo: np.ndarray, hi: np.ndarray
) -> Interval:
    """Return bounds on a program for all times from `start` to `end`, and all counts up to `most`.

    `lo` must hold the registers of a run at the least counts. If `most` is empty, the counts stay at those.
    `lo` and `hi` are left with the bounds on every register.
    """
    for i in range(len(code)):
        operation = code[i, op.OPERATION]
        a = code[i, op.A]
        b = code[i, op.B]
        c = code[i, op.C]
        if operation < op.TIME:
            if operation == op.COUNT and len(most) > 0:
                hi[i] = most[a]
            else:
                hi[i] = lo[i]
        elif operation == op.TIME:
            lo[i] = start
            hi[i] = end
        elif operation < op.IF:
            lo[i], hi[i] = _binary(operation, lo[a], hi[a], lo[b], hi[b])
        elif operation == op.TABLE:
            lo[i], hi[i] = tables.range_over(values[b:], lo[a], hi[a])
        elif operation > op.IF:
            lo[i], hi[i] = _unary(operation, lo[a], hi[a])
        elif lo[a] > 0 or hi[a] < 0:  # this is an IF whose condition is always true
            lo[i] = lo[b]
            hi[i] = hi[b]
        elif lo[a] == 0 and hi[a] == 0:  # its condition is always false
            lo[i] = lo[c]
            hi[i] = hi[c]
        else:  # its condition may be either
            lo[i], hi[i] = _hull(lo[b], hi[b], lo[c], hi[c])
    last = len(code) - 1
    return lo[last], hi[last]


@inlined
def widen(code: np.ndarray, values: np.ndarray, start: float, end: float, lo: np.ndarray, hi: np.ndarray) -> Interval:
    """Return bounds for all times from `start` to `end`. `lo` must hold the registers of a run at any one time."""
    no_counts = lo[:0]
    return widen_over_counts(code, values, no_counts, start, end, lo, hi)
