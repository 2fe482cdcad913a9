"""Bounds on a program over a span of time or of counts, by interval arithmetic, for exact sampling by thinning."""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.programs import program as op
from rdmepar.system.programs import tables

Interval = tuple[float, float]
_GAMMA_LEAST_AT = 1.4616321449683623
_GAMMA_LEAST = 0.8856031944108886


@inlined
def _hull(a: float, b: float, c: float, d: float) -> Interval:
    if math.isnan(a + b + c + d):
        return -math.inf, math.inf
    return min(a, b, c, d), max(a, b, c, d)


@inlined
def _truth(certainly: bool, possibly: bool) -> Interval:
    return (1.0 if certainly else 0.0), (1.0 if possibly else 0.0)


@inlined
def _power(lo: float, hi: float, least: float, most: float) -> Interval:
    if least != most or least != np.floor(least):
        # A fractional power of less is no number, and is reported when met.
        lo = max(lo, 0.0)
        hi = max(hi, 0.0)
    low, high = _hull(lo**least, lo**most, hi**least, hi**most)
    if lo < 0 <= hi:
        return (min(low, 0.0), high) if least >= 0 else (-math.inf, math.inf)
    return low, high


@inlined
def _wave(at_lo: float, at_hi: float, lo: float, hi: float, crest: float) -> Interval:
    turns_lo = (lo - crest) / (2 * math.pi)
    turns_hi = (hi - crest) / (2 * math.pi)
    has_crest = np.ceil(turns_lo) <= turns_hi
    has_trough = np.ceil(turns_lo - 0.5) <= turns_hi - 0.5
    return (-1.0 if has_trough else min(at_lo, at_hi)), (1.0 if has_crest else max(at_lo, at_hi))


@subroutine
def _binary(operation: int, a: float, b: float, c: float, d: float) -> Interval:
    """[a, b] with [c, d]"""
    if operation == op.ADD:
        return a + c, b + d
    if operation == op.SUBTRACT:
        return a - d, b - c
    if operation == op.MULTIPLY:
        return _hull(a * c, a * d, b * c, b * d)
    if operation == op.DIVIDE:
        return _hull(a / c, a / d, b / c, b / d) if c >= 0 or d < 0 else (-math.inf, math.inf)
    if operation == op.POWER:
        return _power(a, b, c, d)
    if operation == op.LESS:
        return _truth(b < c, a < d)
    if operation == op.AT_MOST:
        return _truth(b <= c, a <= d)
    if operation == op.EQUAL:
        return _truth(a == b == c == d, a <= d and c <= b)
    return op.apply(operation, a, c), op.apply(operation, b, d)


@subroutine
def _unary(operation: int, lo: float, hi: float) -> Interval:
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
        return _wave(at_lo, at_hi, lo, hi, math.pi / 2 if operation == op.SIN else 0.0)
    if operation == op.ABS:
        return (0.0 if lo < 0 < hi else min(at_lo, at_hi)), max(at_lo, at_hi)
    if operation == op.GAMMA:
        least = _GAMMA_LEAST if lo < _GAMMA_LEAST_AT < hi else min(at_lo, at_hi)
        return (least, max(at_lo, at_hi)) if lo > 0 else (-math.inf, math.inf)
    return at_lo, at_hi  # all the others rise


@subroutine
def widen_over_counts(
    code: np.ndarray, values: np.ndarray, most: np.ndarray, start: float, end: float, lo: np.ndarray, hi: np.ndarray
) -> Interval:
    """As `widen`, for all counts from those of that run up to `most`, unless it is empty."""
    for i in range(len(code)):
        operation = code[i, 0]
        a = code[i, 1]
        b = code[i, 2]
        c = code[i, 3]
        if operation < op.TIME:
            hi[i] = most[a] if operation == op.COUNT and len(most) else lo[i]
        elif operation == op.TIME:
            lo[i] = start
            hi[i] = end
        elif operation < op.IF:
            lo[i], hi[i] = _binary(operation, lo[a], hi[a], lo[b], hi[b])
        elif operation == op.TABLE:
            lo[i], hi[i] = tables.range_over(values[b:], lo[a], hi[a])
        elif operation > op.IF:
            lo[i], hi[i] = _unary(operation, lo[a], hi[a])
        elif lo[a] > 0 or hi[a] < 0:
            lo[i] = lo[b]
            hi[i] = hi[b]
        elif lo[a] == 0 and hi[a] == 0:
            lo[i] = lo[c]
            hi[i] = hi[c]
        else:
            lo[i], hi[i] = _hull(lo[b], hi[b], lo[c], hi[c])
    return lo[len(code) - 1], hi[len(code) - 1]


@inlined
def widen(code: np.ndarray, values: np.ndarray, start: float, end: float, lo: np.ndarray, hi: np.ndarray) -> Interval:
    """Bounds for all times from `start` to `end`. `lo` must hold the registers of a run at any one time."""
    return widen_over_counts(code, values, lo[:0], start, end, lo, hi)
