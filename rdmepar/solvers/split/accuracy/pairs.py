"""Second-order reactions under splitting.

Two molecules that share a subvolume stay together for the whole step, and then part for good; in the RDME they come
and go. With P(t) their chance to be together again, the RDME has them together for the integral of P, and splitting
for its sum over the steps. So they must react in a step with the chance p, where

    step / p = 1 / rate + (integral - sum)

Their rate is raised to give that, and the reverse rate alike, which keeps the equilibrium.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from rdmepar.system.network import factors_of, products_of
from rdmepar.system.system import System

VISITS = 1.5  # of a walker to its start, on a cubic lattice (Watson's integral, 1.516)
_MOST_CHANCE = 0.7
_STEPS_SUMMED = 30
_JUMPS = np.logspace(-3, 4, 71)  # in a step


class Pair(NamedTuple):
    pools: tuple[int, int]
    forward: list[int]
    reverse: list[int]


def correctable_pairs(system: System) -> list[Pair]:
    """Those that meet by diffusion and are used up; and that nothing makes side by side, but for their reverse."""
    network = system.network
    is_mobile = system.diffusion.leaving.sum(axis=0) > 0
    sides = [(factors_of(network, r), products_of(network, r)) for r in range(len(network.reactions) * is_mobile.any())]
    found: dict[tuple, list[int]] = defaultdict(list)
    makers: dict[tuple, list[int]] = defaultdict(list)
    for r, (reactants, products) in enumerate(sides):
        if len(reactants) == 2 and is_mobile[reactants].any():
            found[tuple(reactants)].append(r)
        for pair in {(p, q) for i, p in enumerate(products) for q in products[i + 1 :]}:
            makers[pair].append(r)

    def is_reverse(r: int, pair: tuple) -> bool:
        return len(sides[r][0]) < 2 and any(sides[r] == sides[forward][::-1] for forward in found[pair])

    return [
        Pair(pair, forward, makers[pair])
        for pair, forward in found.items()
        if not network.reactions["code_end"][forward].any() and all(is_reverse(r, pair) for r in makers[pair])
    ]


@functools.cache
def _shortfalls(dimension: int) -> np.ndarray:
    """(integral - sum) / step on a cubic lattice, for each of `_JUMPS`."""
    jumps = np.append(0, np.logspace(-5, 6, 4000))
    together = ive(0, jumps / dimension) ** dimension
    integrals = np.append(0, np.cumsum(np.diff(jumps) * (together[1:] + together[:-1]) / 2))
    at_steps = ive(0, _JUMPS[:, None] * np.arange(1, _STEPS_SUMMED + 1) / dimension) ** dimension
    summed = at_steps.sum(axis=1) - at_steps[:, -1] / 2
    return np.minimum(np.interp(_STEPS_SUMMED * _JUMPS, jumps, integrals) / _JUMPS - summed, 0.5)


def shortfall(jumps: np.ndarray, dimension: int) -> np.ndarray:
    return np.interp(jumps, _JUMPS, _shortfalls(dimension))


def time_added(step: float | np.ndarray, parting: np.ndarray) -> np.ndarray:
    """How much longer splitting keeps together molecules that part at this rate, if they meet at any time of a step."""
    return step * (0.5 - shortfall(step * parting, 3)) * (parting > 0)


def gain(reactions: np.ndarray, jumps: np.ndarray, dimension: int) -> np.ndarray:
    """The factor on the rate of a pair that has so many reactions and jumps in a step."""
    reactions = np.maximum(reactions, 1e-200)
    chance = np.minimum(reactions / (1 + reactions * shortfall(jumps, dimension)), _MOST_CHANCE)
    return np.maximum(-np.log1p(-chance) / reactions, 1.0)


def error(reactions: np.ndarray, jumps: np.ndarray, dimension: int, is_corrected: bool) -> np.ndarray:
    """The share of the pair's rate that splitting loses."""
    raised = np.maximum(reactions, 1e-9) * (gain(reactions, jumps, dimension) if is_corrected else 1)
    exact = 1 / np.maximum(reactions, 1e-9)
    return (-1 / np.expm1(-raised) - exact - shortfall(jumps, dimension)) / (exact + 1.5 / np.maximum(jumps, 1e-9))
