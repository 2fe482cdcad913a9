"""Gates relax towards their steady values. At a fixed potential that is exact (Rush and Larsen 1978)."""

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.operators.potential.state import Electrical, Gates

_HALVINGS = 4  # of an exponent, before its series is summed; exp(-z) then comes out right to 3e-6
_FULLY_RELAXED = 50.0  # time constants, after which nothing is left of the start


@inlined
def _relaxed_share(z: float) -> float:
    """Return (1 - exp(-z)) / z, by arithmetic that runs in vector registers and loses no digits at 0."""
    small = min(z, _FULLY_RELAXED) * 2.0**-_HALVINGS
    series = 1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24)))
    # These are exp(z) - 1 and the same over z. Each turn of the loop doubles their z.
    excess = small * series
    ratio = series
    for _ in range(_HALVINGS):
        ratio *= 1 + excess / 2
        excess *= 2 + excess
    return ratio / ((1 + excess) * max(z * (1 / _FULLY_RELAXED), 1.0))


@subroutine
def relax(before: np.ndarray, rates: np.ndarray, span: float, after: np.ndarray) -> None:
    """Fill in the gates after a span at these rates."""
    for gate, values in enumerate(before):
        growth = rates[2 * gate]
        decay = rates[2 * gate + 1]
        relaxed = after[gate]
        for site in range(len(values)):
            slope = growth[site] - decay[site] * values[site]
            relaxed[site] = values[site] + slope * span * _relaxed_share(decay[site] * span)


@subroutine
def largest_error(gates: Gates, start: Electrical, end: Electrical, step: float) -> float:
    """Return the share of a gate by which Euler's implicit rule would differ, which bounds the error of splitting."""
    errors = gates.errors
    errors[:] = 0.0
    for gate, floors in enumerate(gates.floors):
        first = start.gates[gate]
        last = end.gates[gate]
        for site in range(len(errors)):
            decay = start.rates[2 * gate + 1, site]
            more_growth = end.rates[2 * gate, site] - start.rates[2 * gate, site]
            more_decay = end.rates[2 * gate + 1, site] - decay
            by_potential = abs(more_growth - more_decay * first[site])
            by_itself = abs(decay * (last[site] - first[site]))
            size = max(abs(first[site]), abs(last[site])) + floors[site]
            error = max(by_potential, by_itself) * step / ((1 + abs(decay) * step) * size)
            errors[site] = error if error > errors[site] else errors[site]
    largest = 0.0
    for error in errors:
        largest = max(largest, error)
    return largest
