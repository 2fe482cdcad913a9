"""The rate at height 1 for each channel of `nrm`.

Any is exact, but the path depends on it, so it follows from the model alone. Points come at that rate however low a
propensity is, unless it is zero; and each doubling of a propensity above it costs a band.
"""

import numpy as np

from rdmepar.system.firing import chemistry
from rdmepar.system.system import System, per_system

_LEAST_UNIT = 2.0**-20  # 1/s; the top band then still reaches 1e13 events a second


def _declared_start(system: System) -> np.ndarray:
    """A run that goes on from another keeps its units, and so its path."""
    return system.opening.declared_start if system.opening else system.expected_start


def _least_at_the_start(system: System) -> np.ndarray:
    """The lower propensity of two, with one of everything and with the initial molecules. Infinite if both are zero."""
    least = np.full(system.geometry.shape, np.inf)
    for counts in (np.ones(system.shape), np.maximum(system.counts(_declared_start(system)).round(), 1)):
        rates = chemistry.propensities(system, 0.0, counts, system.parameters_in(_declared_start(system)))
        least = np.minimum(least, np.where(rates > 0, rates, np.inf))
    return least


@per_system
def reaction_units(system: System) -> np.ndarray:
    """Under constant mass action, the rate with one of each reactant. Otherwise, few beside the reaction's own events
    at the start, and beside the jumps."""
    units = system.geometry * system.rates
    varies = system.network.reactions["code_end"] > 0
    varies[list(system.varying_rates)] = True
    if varies.any():
        occupied = -np.expm1(-system.counts(_declared_start(system)))
        share = (occupied * system.diffusion.leaving).sum() / (8 * max(int((system.geometry[:, varies] > 0).sum()), 1))
        wanted = np.maximum(np.minimum(_least_at_the_start(system), share), _LEAST_UNIT)
        units = np.where(varies, np.exp2(np.log2(wanted).round()), units)  # so that no machine's rounding shows
    return np.maximum(units, _LEAST_UNIT)
