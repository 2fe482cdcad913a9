"""Putting whole molecules in place, and taking them away, by a run's seed."""

import hashlib
import math
from typing import Any

import numpy as np

from rdmepar.system.conservation import groups_of
from rdmepar.system.rounding import whole_totals
from rdmepar.system.state import State
from rdmepar.system.system import Placing, System

_MOST_FOR_HYPERGEOMETRIC = 10**9  # numpy's limit on the molecules to choose from


def derive(seed: int, *purpose: object) -> np.ndarray:
    """Return 128 bits that depend on the seed and the purpose alone."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=16).digest()
    return np.frombuffer(digest, "<u8").copy()


def generator(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=derive(seed, *purpose)))


def is_whole(amounts: Any) -> Any:
    """Return True where an amount is whole, up to the rounding of a sum."""
    return np.abs(amounts - np.round(amounts)) <= 1e-9 + 1e-14 * np.abs(amounts)


def round_at_random(amount: float, seed: int, *purpose: object) -> int:
    """Round up or down, so that the mean is `amount`."""
    if is_whole(amount):
        return round(amount)
    if generator(seed, "fraction", *purpose).random() < amount % 1:
        return math.floor(amount) + 1
    return math.floor(amount)


def scatter(total: float, weights: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """Return so many molecules on average, each placed at random in proportion to `weights`."""
    counts = np.zeros(weights.shape)
    places = np.flatnonzero(weights)
    number = round_at_random(total, seed, *purpose)
    if len(places) == 1:
        counts.flat[places] = number
    elif len(places):
        counts.flat[places] = generator(seed, *purpose).multinomial(number, weights.flat[places] / weights.sum())
    return counts


def take(total: float, counts: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """Return so many of the molecules in `counts` on average, chosen at random."""
    return draw_molecules(round_at_random(total, seed, *purpose), counts, generator(seed, *purpose))


def draw_molecules(number: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return so many of the molecules in `counts`, or all, chosen at random."""
    whole = np.floor(counts).astype(np.int64)
    wanted = min(number, int(whole.sum()))
    if whole.sum() < _MOST_FOR_HYPERGEOMETRIC:
        return random.multivariate_hypergeometric(whole.ravel(), wanted).reshape(counts.shape)
    # Picking each molecule alike, and then evening up the number picked, is just as fair.
    taken = np.zeros_like(whole)
    while taken.sum() != wanted:
        missing = wanted - int(taken.sum())
        among = whole - taken if missing > 0 else taken
        taken += np.sign(missing) * random.binomial(among, abs(missing) / among.sum())
    return taken


def random_start(system: System, seed: int) -> State:
    """Return a first state whose mean is the expected one, with whole counts of the discrete pools."""
    counts = np.zeros(system.shape)
    carried = np.zeros(system.shape)
    continuous = np.zeros(system.shape)
    for index, (pools, expected, placing) in enumerate(system.initial_conditions):
        by_vertex = expected.sum(axis=1)
        if system.continuum.is_continuous[pools.start]:
            continuous[:, pools] += expected
        elif placing is not Placing.SCATTERED and is_whole(by_vertex).all():
            counts[:, pools] += _among_sides(by_vertex.round(), expected, seed, "sides", index)
        elif placing is Placing.CARRIED:
            carried[:, pools] = expected
        else:
            placed = np.floor(expected) if placing is Placing.EXACT else 0.0
            rest = expected - placed
            counts[:, pools] += placed + scatter(rest.sum(), rest, seed, "start", index)
    if carried.any():
        counts[:] = _rounded_together(system, counts + carried, seed)
    return system.blank.with_counts(np.where(system.continuum.is_continuous, continuous, counts))


def _among_sides(counts: np.ndarray, expected: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """Let the molecules of a vertex on a barrier fall to either side."""
    if is_whole(expected).all():
        return expected.round()
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    return generator(seed, *purpose).multinomial(counts.astype(np.int64), shares)


def _rounded_together(system: System, expected: np.ndarray, seed: int) -> np.ndarray:
    """Return whole counts near the expected ones, with the same conserved totals."""
    groups = groups_of(system)
    totals = whole_totals(system, groups, expected, generator(seed, "conserved"))
    members = np.bincount(groups.ravel())
    counts = np.where(members[groups] > 1, np.floor(expected), totals[groups])
    for group in np.flatnonzero(members > 1).tolist():
        inside = groups == group
        placed = counts[inside]
        rest = expected[inside] - placed
        missing = totals[group] - placed.sum()
        if missing > 0:
            counts[inside] += scatter(missing, rest if rest.any() else placed, seed, "conserved", group)
        elif missing < 0:
            counts[inside] -= take(-missing, placed, seed, "conserved", group)
    return counts
