"""The steps of Gillespie's direct method (1977) in one subvolume. `ssa` and `split` each run them on their own clock.

`ssa` has three more forms of the method: `branchless`, `side_by_side` and `sum_tree`. `benchmarks/direct_method.py`
measures what each of them gains over this one.
"""

from typing import Protocol

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.firing.chemistry import fire, propensity, simple_rate
from rdmepar.system.network import END_OF_DEPENDENTS, FIRST_DEPENDENT, Network


class Reacting(Protocol):
    """What these steps read of a kernel's state."""

    network: Network
    simple: np.ndarray  # from `simple_forms`
    counts: np.ndarray  # of the subvolume, and a 1 after them
    scales: np.ndarray  # the coefficient of each reaction there
    rates: np.ndarray
    report: np.ndarray  # one PROGRESS record


@subroutine
def _any_rate(here: Reacting, r: int, v: int, counts: np.ndarray, until: float) -> float:
    return propensity(here.network, r, v, counts, 0, 1, here.scales[r], until, here.report[0])


@inlined
def rate_in(here: Reacting, r: int, v: int, counts: np.ndarray, until: float) -> float:
    """Return the rate of reaction r at these counts; or, if it changes with time, a bound on it up to `until`."""
    form = here.simple[r]
    if form.applies:
        return simple_rate(form, here.scales[r], counts)
    return _any_rate(here, uint64(r), uint64(v), counts, until)


@inlined
def all_rates(here: Reacting, v: int, counts: np.ndarray, until: float, rates: np.ndarray) -> float:
    """Fill `rates` as `rate_in` does, and return their sum."""
    total = 0.0
    for r in range(uint64(len(rates))):
        rates[r] = rate_in(here, r, v, counts, until)
        total += rates[r]
    return total


@inlined
def choose(rates: np.ndarray, target: float) -> int:
    """Return the reaction at which the running sum of the rates passes the target, or -1 if rounding leaves none."""
    for r in range(len(rates)):
        target -= rates[r]
        if target < 0:
            return r
    return -1


@inlined
def fire_and_update(here: Reacting, r: int, v: int, until: float, total: float) -> float:
    """Fire reaction r, and work out the rates that it changes. Return the sum of all rates, which was `total`."""
    network = here.network
    fire(network, r, v, here.counts, 0, 1, here.report[0])
    here.report[0].firings += 1
    reaction = network.reactions[r]
    for i in range(reaction.changes, reaction.changes_end):
        pool = network.terms[i].pool
        for j in range(network.dependents_at[pool, FIRST_DEPENDENT], network.dependents_at[pool, END_OF_DEPENDENTS]):
            other = network.dependents[j]
            rate = rate_in(here, other, v, here.counts, until)
            total += rate - here.rates[other]
            here.rates[other] = rate
    return total
