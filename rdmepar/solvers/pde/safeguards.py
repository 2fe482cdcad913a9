"""Catch what a step's own estimate of its error misses, where rates are given by formulas.

A step goes from the counts `x` at the time `start` to the counts `y` at the time `end`. Counts are flat arrays of
subvolumes times pools, and times are in seconds.
"""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.pde.excursions import Line, bounds_on, excursion
from rdmepar.solvers.pde.reactions import (
    SKIP_NONE,
    Reactions,
    differentiate,
    fade_of,
    formula_value,
    load_counts,
    product_of_factors,
)
from rdmepar.system.programs.intervals import widen


@inlined
def _tolerance_of(reactions: Reactions, reaction: Any) -> float:
    """Return the least factor on the absolute tolerance among the pools that a reaction changes."""
    least = math.inf
    for change in reactions.network.terms[reaction.changes : reaction.changes_end]:
        least = min(least, reactions.tolerances[change.pool])
    return least


@kernel
def unseen_events(reactions: Reactions, start: float, end: float, x: np.ndarray, rtol: float) -> float:
    """Return the most firings that a pulse in time might hide between the ends of a step, at the counts `x`."""
    network = reactions.network
    worst = 0.0
    for r, reaction in enumerate(network.reactions):
        if not reaction.timed:
            continue
        code = network.code[reaction.code : reaction.code_end]
        floor = -math.inf if reaction.is_signed else 0.0
        for v in range(len(reactions.coefficients)):
            if reactions.coefficients[v, r] == 0:
                continue
            load_counts(reactions, x, v)
            first = formula_value(reactions, reaction, v, start)
            last = formula_value(reactions, reaction, v, end)
            least, most = widen(code, network.values, start, end, network.registers[0], network.registers[1])

            peak = most - max(first, last)
            dip = min(first, last) - max(least, floor)
            slack = abs(last - first) / 2 + math.sqrt(rtol) * max(
                abs(first), abs(last)
            )  # bounds are loose on any slope
            excess = max(peak, dip) - slack
            scale = reactions.coefficients[v, r] * product_of_factors(reactions, reaction, SKIP_NONE)
            if scale > 0 and excess > 0:
                worst = max(worst, excess * scale * (end - start) / _tolerance_of(reactions, reaction))
    return worst


@kernel
def hides_a_band(
    reactions: Reactions, start: float, end: float, x: np.ndarray, y: np.ndarray, rtol: float, few: float
) -> bool:
    """Return True if a rate law peaks or dips between states x and y by more than `few` firings."""
    network = reactions.network
    pools = len(reactions.local_counts)
    for r, reaction in enumerate(network.reactions):
        if not reactions.reads_counts[r]:
            continue
        code = network.code[reaction.code : reaction.code_end]
        for v in range(len(reactions.coefficients)):
            coefficient = reactions.coefficients[v, r]
            if not coefficient > 0:
                continue
            fields = network.fields[v]
            line = Line(x[v * pools :], y[v * pools :], start, end, reactions.corners, reactions.floors)
            first = bounds_on(network, code, fields, line, 0.0, 0.0)[0]
            last = bounds_on(network, code, fields, line, 1.0, 1.0)[0]

            # The formula may range from `least` to `most` on the way.
            slack = abs(last - first) / 2 + math.sqrt(rtol) * max(abs(first), abs(last))
            negligible = few * _tolerance_of(reactions, reaction) / (coefficient * (end - start))
            least = min(first, last) - slack - negligible
            most = max(first, last) + slack + negligible
            load_counts(reactions, x, v)
            if not reaction.is_signed and last >= 0 and (first >= 0 or fade_of(reactions, reaction, SKIP_NONE) == 0):
                least = max(least, -negligible)  # a law that is negative on the way must be seen to be
            if math.isfinite(slack) and excursion(network, code, fields, line, least, most) >= 0:
                return True
    return False


@inlined
def _add_own_slopes(reactions: Reactions, t: float, x: np.ndarray, v: int, slopes: np.ndarray) -> None:
    """Add to each pool's slope, in 1/s, how steeply the formulas that change its count depend on that count."""
    network = reactions.network
    load_counts(reactions, x, v)
    for r, reaction in enumerate(network.reactions):
        coefficient = reactions.coefficients[v, r]
        inputs = reactions.inputs[reactions.inputs_at[r] : reactions.inputs_at[r + 1]]
        is_mass_action = reaction.factors != reaction.factors_end
        if is_mass_action or coefficient == 0 or len(inputs) == 0:
            continue
        differentiate(reactions, reaction, v, t, coefficient)
        for change in network.terms[reaction.changes : reaction.changes_end]:
            slopes[change.pool] += abs(change.amount * reactions.gradient[change.pool])
        for pool in inputs:
            reactions.gradient[pool] = 0.0


@kernel
def undamp(reactions: Reactions, start: float, end: float, x: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
    """Scale up the estimate `error` wherever a slope that does not last has damped it.

    A steep slope at the start damps a step, and the estimate of its error too. The slope may be gone by the end, as
    where an empty species begins to fill.
    """
    pools = len(reactions.local_counts)
    shift = 2 / (end - start)  # that of RODAS3, which steps all formulas of counts
    damping_before = reactions.corners[0]
    damping_after = reactions.corners[1]
    for v in range(len(reactions.coefficients)):
        damping_before[:] = shift
        damping_after[:] = shift
        _add_own_slopes(reactions, start, x, v, damping_before)
        _add_own_slopes(reactions, end, y, v, damping_after)
        for pool in range(pools):
            error[v * pools + pool] *= max(damping_before[pool] / damping_after[pool], 1.0)
