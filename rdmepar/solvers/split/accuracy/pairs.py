"""Splitting changes the rate of a second-order reaction. These formulas say by how much, and make up for it.

Two molecules that share a subvolume stay together for the whole step, and then part for good; in the RDME they come
and go. With P(t) their chance to be together again, the RDME has them together for the integral of P, and splitting
for its sum over the steps. So they must react in a step with the chance p, where

    step / p = 1 / rate + (integral - sum)

Their rate is raised to give that, and the reverse rate alike, which keeps the equilibrium.
"""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from rdmepar.system.network import factors_of, products_of
from rdmepar.system.system import System

# A walker on a cubic lattice visits its start so many times (Watson's integral, 1.516).
VISITS = 1.5
# The chance p is raised to at most this, as the rate that gives it grows without bound near 1. It is a round number.
_MOST_CHANCE = 0.7
# The integral and the sum are taken over so many steps, after which they hardly differ. It is a round number.
_STEPS_SUMMED = 30
# The shortfall is tabulated at so many jumps in a step, with ten values to a decade.
_TABULATED_JUMPS = np.logspace(-3, 4, 71)
# These keep a formula from being 0 / 0 for a pair that never reacts or never parts. Any small numbers would do.
_LEAST_IN_GAIN = 1e-200
_LEAST_IN_ERROR = 1e-9


class Pair(NamedTuple):
    pools: tuple[int, int]
    forward: list[int]  # the reactions between the two
    reverse: list[int]  # the reactions that undo those


def correctable_pairs(system: System) -> list[Pair]:
    """Return the pairs that meet by diffusion and are used up, and that only their reverse makes side by side."""
    network = system.network
    is_mobile = system.diffusion.is_mobile
    if not is_mobile.any():
        return []
    reactants = [factors_of(network, r) for r in range(len(network.reactions))]
    products = [products_of(network, r) for r in range(len(network.reactions))]
    users: dict[tuple, list[int]] = defaultdict(list)
    makers: dict[tuple, list[int]] = defaultdict(list)
    for r in range(len(network.reactions)):
        if len(reactants[r]) == 2 and is_mobile[reactants[r]].any():
            users[tuple(reactants[r])].append(r)
        for made in set(itertools.combinations(products[r], 2)):
            makers[made].append(r)

    def undoes_one_of(r: int, forward: list[int]) -> bool:
        if len(reactants[r]) >= 2:
            return False
        return any(reactants[r] == products[other] and products[r] == reactants[other] for other in forward)

    found = []
    for pools, forward in users.items():
        has_formula = network.reactions["code_end"][forward].any()
        if not has_formula and all(undoes_one_of(r, forward) for r in makers[pools]):
            found.append(Pair(pools=pools, forward=forward, reverse=makers[pools]))
    return found


def _chance_together(jumps: np.ndarray, dimension: int) -> np.ndarray:
    """Return P on a cubic lattice, after the time in which so many jumps are expected."""
    return ive(0, jumps / dimension) ** dimension


@functools.cache
def _shortfalls(dimension: int) -> np.ndarray:
    """Return the shortfall for each of `_TABULATED_JUMPS`."""
    # Integrate P by the trapezoidal rule, on a fine grid that reaches past the last step.
    grid = np.append(0, np.logspace(-5, 6, 4000))
    on_grid = _chance_together(grid, dimension)
    areas = np.diff(grid) * (on_grid[1:] + on_grid[:-1]) / 2
    running_integral = np.append(0, np.cumsum(areas))
    integrals = np.interp(_STEPS_SUMMED * _TABULATED_JUMPS, grid, running_integral) / _TABULATED_JUMPS

    jumps_at_steps = _TABULATED_JUMPS[:, None] * np.arange(1, _STEPS_SUMMED + 1)
    at_steps = _chance_together(jumps_at_steps, dimension)
    sums = at_steps.sum(axis=1) - at_steps[:, -1] / 2
    # A pair that never parts has a shortfall of half a step, and none has more.
    return np.minimum(integrals - sums, 0.5)


def shortfall(jumps: np.ndarray, dimension: int) -> np.ndarray:
    """Return (integral - sum) / step on a cubic lattice, for a pair that makes so many jumps in a step."""
    return np.interp(jumps, _TABULATED_JUMPS, _shortfalls(dimension))


def time_added(step: float | np.ndarray, parting: np.ndarray) -> np.ndarray:
    """Return the seconds that splitting adds to a meeting, which may begin at any time of a step.

    Args:
        parting: The jumps in a second by which the molecules part.
    """
    added = step * (0.5 - shortfall(step * parting, dimension=3))
    return np.where(parting > 0, added, 0.0)


def gain(reactions: np.ndarray, jumps: np.ndarray, dimension: int) -> np.ndarray:
    """Return the factor on the rate of a pair that expects so many reactions and jumps in a step."""
    reactions = np.maximum(reactions, _LEAST_IN_GAIN)
    wanted_chance = reactions / (1 + reactions * shortfall(jumps, dimension))
    chance = np.minimum(wanted_chance, _MOST_CHANCE)
    raised = -np.log1p(-chance)
    return np.maximum(raised / reactions, 1.0)


def error(reactions: np.ndarray, jumps: np.ndarray, dimension: int, is_corrected: bool) -> np.ndarray:
    """Return the share of its rate that a pair loses, if it expects so many reactions and jumps in a step."""
    raised = np.maximum(reactions, _LEAST_IN_ERROR)
    if is_corrected:
        raised = raised * gain(reactions, jumps, dimension)
    # These are times in steps. The first is 1 / p.
    split_wait = -1 / np.expm1(-raised)
    true_wait = 1 / np.maximum(reactions, _LEAST_IN_ERROR)
    time_together = VISITS / np.maximum(jumps, _LEAST_IN_ERROR)
    return (split_wait - true_wait - shortfall(jumps, dimension)) / (true_wait + time_together)
