"""Gates relax towards their steady values, by the exponential rule of Cox and Matthews (2002).

That is exact at a fixed potential, and does not lag behind one that changes steadily, however fast the gate is.
A gate's drive is what the change of the potential adds to its rate.
"""

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import largest
from rdmepar.operators.potential.state import Electrical, Gates


@inlined
def _responses(z: float) -> tuple[float, float]:
    """Return the shares of a constant rate, and of one that rises from zero, that are left after z time constants.

    They are (1 - exp(-z)) / z and (exp(-z) - 1 + z) / z^2. With seven terms of exp(z) they run in vector registers, and
    are right to 0.2% for any z. The step control keeps z under 1 where a gate moves, and the error is then under 1e-4.
    """
    second = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720))))
    first = 1 + z * second
    decayed = 1 / (1 + z * first)
    return first * decayed, (first - second) * decayed


@subroutine
def extrapolate(start: Electrical, span: float, after: np.ndarray) -> None:
    """Fill in the gates after a span, if their drives go on rising as they have."""
    for gate in range(len(start.gates)):
        values = start.gates[gate]
        growth = start.rates[2 * gate]
        decay = start.rates[2 * gate + 1]
        rises = start.drive_slopes[gate]
        relaxed = after[gate]
        for site in range(len(values)):
            to_constant, to_rising = _responses(decay[site] * span)
            rate = growth[site] - decay[site] * values[site]
            relaxed[site] = values[site] + span * (to_constant * rate + to_rising * rises[site] * span)


@subroutine
def advance(start: Electrical, span: float, least_span: float, end: Electrical) -> None:
    """Fill in the gates at the end of a span, whose rates are there already.

    The slopes of the drives are averaged over `least_span` at least, as a very short step would show only noise.
    """
    window = max(span, least_span)
    for gate in range(len(start.gates)):
        values = start.gates[gate]
        growth = start.rates[2 * gate]
        decay = start.rates[2 * gate + 1]
        last_growth = end.rates[2 * gate]
        last_decay = end.rates[2 * gate + 1]
        relaxed = end.gates[gate]
        for site in range(len(values)):
            to_constant, to_rising = _responses((decay[site] + last_decay[site]) * (span / 2))
            rate = growth[site] - decay[site] * values[site]
            drive = last_growth[site] - last_decay[site] * values[site] - rate
            relaxed[site] = values[site] + span * (to_constant * rate + to_rising * drive)
        old_slopes = start.drive_slopes[gate]
        slopes = end.drive_slopes[gate]
        for site in range(len(values)):
            drive = last_growth[site] - growth[site] - (last_decay[site] - decay[site]) * relaxed[site]
            slopes[site] = (drive + old_slopes[site] * (window - span)) * (1 / window)


@subroutine
def largest_error(gates: Gates, start: Electrical, end: Electrical, step: float) -> float:
    """Return the share of a gate by which a rule of first order would be off."""
    worst = 0.0
    errors = gates.errors
    for gate in range(len(gates.floors)):
        floors = gates.floors[gate]
        first = start.gates[gate]
        last = end.gates[gate]
        decay = end.rates[2 * gate + 1]
        slopes = end.drive_slopes[gate]
        for site in range(len(errors)):
            change_of_rate = max(abs(slopes[site] * step), abs(decay[site] * (last[site] - first[site])))
            size = max(abs(first[site]), abs(last[site])) + floors[site]
            errors[site] = change_of_rate * step / ((1 + abs(decay[site]) * step) * size)
        worst = max(worst, largest(errors))
    return worst
