"""A program is differentiated exactly, by the chain rule run backwards over its registers."""

import math

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.programs import program as op
from rdmepar.system.programs import tables

# From here on, the first term that the series of digamma leaves out, 1 / (240 x^8), is below 1e-11.
_SERIES_FROM = 12
# The recurrence of digamma is not begun below this, so that it always ends soon. The value is a round number.
_RECURRENCE_FROM = -1e3


@inlined
def _digamma(x: float) -> float:
    """Return the derivative of log(gamma(x)): raise x by psi(x) = psi(x + 1) - 1 / x, then sum Stirling's series."""
    shifted = 0.0
    while _RECURRENCE_FROM < x < _SERIES_FROM:
        shifted -= 1 / x
        x += 1
    return shifted + math.log(x) - 1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4) - 1 / (252 * x**6)


@subroutine
def _partials(operation: int, a: float, b: float, result: float) -> tuple[float, float]:
    """Return the derivatives of an operation's `result` by its operands `a` and `b`."""
    if operation == op.ADD:
        return 1.0, 1.0
    if operation == op.SUBTRACT:
        return 1.0, -1.0
    if operation == op.MULTIPLY:
        return b, a
    if operation == op.DIVIDE:
        return 1 / b, -result / b
    if operation == op.POWER:
        by_base = b * a ** (b - 1)
        by_exponent = result * math.log(a) if a > 0 else 0.0
        return by_base, by_exponent
    if operation in (op.MIN, op.MAX):
        if result == a:
            return 1.0, 0.0
        return 0.0, 1.0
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
    return 0.0, 0.0  # floor and the comparisons are flat


@subroutine
def add_gradient(
    code: np.ndarray,
    values: np.ndarray,
    registers: np.ndarray,
    adjoints: np.ndarray,
    weight: float,
    by_count: np.ndarray,
) -> float:
    """Add `weight` times the gradient to `by_count`, and return `weight` times the derivative in time.

    `registers` must hold a run of the program. `adjoints` is working space, for the derivative by each register.
    """
    by_time = 0.0
    adjoints[: len(code)] = 0.0
    adjoints[len(code) - 1] = weight
    for i in range(len(code) - 1, -1, -1):
        operation = code[i, op.OPERATION]
        a = code[i, op.A]
        b = code[i, op.B]
        adjoint = adjoints[i]
        # An infinite slope, as a root has at zero, does more harm than none.
        if adjoint == 0 or not math.isfinite(adjoint):
            continue
        if operation == op.COUNT:
            by_count[a] += adjoint
        elif operation == op.TIME:
            by_time += adjoint
        elif operation == op.IF:
            chosen = b if registers[a] != 0 else code[i, op.C]
            adjoints[chosen] += adjoint
        elif operation == op.TABLE:
            adjoints[a] += adjoint * tables.slope_at(values[b:], registers[a])
        elif operation > op.TIME:
            by_a, by_b = _partials(operation, registers[a], registers[b], registers[i])
            adjoints[a] += adjoint * by_a
            adjoints[b] += adjoint * by_b
    return by_time
