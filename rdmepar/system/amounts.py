"""Putting whole molecules in place, and taking them away, by a run's seed."""

import hashlib
import math
from typing import Any

import numpy as np

from rdmepar.system.conservation import groups_of
from rdmepar.system.rounding import whole_totals
from rdmepar.system.system import Placing, System


def derive(seed: int, *purpose: object) -> np.ndarray:
    """128 bits that depend on the seed and the purpose alone."""
    return np.frombuffer(hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=16).digest(), "<u8").copy()


def generator(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=derive(seed, *purpose)))


def is_whole(amounts: Any) -> Any:
    """Up to the rounding of a sum."""
    return np.abs(amounts - np.round(amounts)) <= 1e-9 + 1e-14 * np.abs(amounts)


def round_at_random(amount: float, seed: int, *purpose: object) -> int:
    """Up or down, so that the mean is `amount`."""
    if is_whole(amount):
        return round(amount)
    return math.floor(amount) + int(generator(seed, "fraction", *purpose).random() < amount % 1)


def scatter(total: float, weights: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """So many molecules on average, each placed at random in proportion to `weights`."""
    counts = np.zeros(weights.shape)
    places = np.flatnonzero(weights)
    number = round_at_random(total, seed, *purpose)
    if len(places) == 1:
        counts.flat[places] = number
    elif len(places):
        counts.flat[places] = generator(seed, *purpose).multinomial(number, weights.flat[places] / weights.sum())
    return counts


def take(total: float, counts: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """So many of the molecules in `counts`, chosen at random."""
    return draw_molecules(round_at_random(total, seed, *purpose), counts, generator(seed, *purpose))


def draw_molecules(number: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    whole = np.floor(counts).astype(np.int64)
    wanted = min(number, int(whole.sum()))
    if whole.sum() < 10**9:
        return random.multivariate_hypergeometric(whole.ravel(), wanted).reshape(counts.shape)
    # Too many for numpy. Picking each molecule alike, then evening up the number picked, is just as fair.
    taken = np.zeros_like(whole)
    while missing := wanted - int(taken.sum()):
        among = whole - taken if missing > 0 else taken
        taken += np.sign(missing) * random.binomial(among, abs(missing) / among.sum())
    return taken


def random_start(system: System, seed: int) -> np.ndarray:
    state = np.concatenate([np.zeros(system.sizes.size), system.parameters])
    counts = system.counts(state)
    fractional = np.zeros(system.shape)
    for index, (pools, expected, placing) in enumerate(system.initial_conditions):
        if placing is not Placing.SCATTERED and is_whole(by_vertex := expected.sum(axis=1)).all():
            counts[:, pools] += _among_sides(by_vertex.round(), expected, seed, "sides", index)
        elif placing is Placing.CARRIED:
            fractional[:, pools] = expected
        else:
            placed = np.floor(expected) * (placing is Placing.EXACT)
            rest = expected - placed
            counts[:, pools] += placed + scatter(rest.sum(), rest, seed, "start", index)
    if fractional.any():
        counts[:] = _rounded_together(system, counts + fractional, seed)
    return state


def _among_sides(counts: np.ndarray, expected: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """The molecules of a vertex on a barrier fall to either side."""
    if is_whole(expected).all():
        return expected.round()
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    return generator(seed, *purpose).multinomial(counts.astype(np.int64), shares)


def _rounded_together(system: System, expected: np.ndarray, seed: int) -> np.ndarray:
    groups = groups_of(system)
    totals = whole_totals(system, groups, expected, generator(seed, "conserved"))
    members = np.bincount(groups.ravel())
    counts = np.where(members[groups] > 1, np.floor(expected), totals[groups])
    for group in np.flatnonzero(members > 1).tolist():
        inside = groups == group
        placed = counts[inside]
        rest = expected[inside] - counts[inside]
        missing = totals[group] - placed.sum()
        if missing > 0:
            counts[inside] += scatter(missing, rest if rest.any() else placed, seed, "conserved", group)
        elif missing < 0:
            counts[inside] -= take(-missing, placed, seed, "conserved", group)
    return counts
