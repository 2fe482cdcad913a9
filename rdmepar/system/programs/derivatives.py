"""Exact derivatives of a program, by the chain rule run backwards over its registers."""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.programs import program as op
from rdmepar.system.programs import tables


@inlined
def _digamma(x: float) -> float:
    shifted = 0.0
    while -1e3 < x < 12:
        shifted -= 1 / x
        x += 1
    return shifted + math.log(x) - 1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4) - 1 / (252 * x**6)


@subroutine
def _partials(operation: int, a: float, b: float, result: float) -> tuple[float, float]:
    if operation == op.ADD:
        return 1.0, 1.0
    if operation == op.SUBTRACT:
        return 1.0, -1.0
    if operation == op.MULTIPLY:
        return b, a
    if operation == op.DIVIDE:
        return 1 / b, -result / b
    if operation == op.POWER:
        return b * a ** (b - 1), result * math.log(a) if a > 0 else 0.0
    if operation in (op.MIN, op.MAX):
        return (1.0, 0.0) if result == a else (0.0, 1.0)
    if operation == op.ABS:
        return math.copysign(1.0, a), 0.0
    if operation == op.EXP:
        return result, 0.0
    if operation == op.LOG:
        return 1 / a, 0.0
    if operation == op.SQRT:
        return 0.5 / result, 0.0
    if operation == op.SIN:
        return math.cos(a), 0.0
    if operation == op.COS:
        return -math.sin(a), 0.0
    if operation == op.TANH:
        return 1 - result**2, 0.0
    if operation == op.ASIN:
        return 1 / math.sqrt(1 - a**2), 0.0
    if operation == op.ATAN:
        return 1 / (1 + a**2), 0.0
    if operation == op.GAMMA:
        return result * _digamma(a), 0.0
    return 0.0, 0.0  # steps and comparisons


@subroutine
def add_gradient(
    code: np.ndarray, values: np.ndarray, r: np.ndarray, adjoint: np.ndarray, weight: float, by_count: np.ndarray
) -> float:
    """Add `weight` times the gradient to `by_count`, and give the same for time. `r` holds the registers of a run."""
    by_time = 0.0
    adjoint[: len(code)] = 0.0
    adjoint[len(code) - 1] = weight
    for i in range(len(code) - 1, -1, -1):
        operation = code[i, 0]
        a = code[i, 1]
        b = code[i, 2]
        here = adjoint[i]
        if here == 0 or not math.isfinite(here):  # as for a root at zero: no slope is better than an endless one
            continue
        if operation == op.COUNT:
            by_count[a] += here
        elif operation == op.TIME:
            by_time += here
        elif operation == op.IF:
            adjoint[b if r[a] != 0 else code[i, 3]] += here
        elif operation == op.TABLE:
            adjoint[a] += here * tables.slope_at(values[b:], r[a])
        elif operation > op.TIME:
            by_a, by_b = _partials(operation, r[a], r[b], r[i])
            adjoint[a] += here * by_a
            adjoint[b] += here * by_b
    return by_time
