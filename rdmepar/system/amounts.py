"""Putting whole molecules in place, and taking them away, by a run's seed."""

import hashlib

import numpy as np

from rdmepar.system.system import System


def derive(seed: int, *purpose: object) -> np.ndarray:
    """128 bits that depend on the seed and the purpose alone."""
    return np.frombuffer(hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=16).digest(), "<u8").copy()


def generator(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=derive(seed, *purpose)))


def nearest_whole(amount: float) -> int:
    return int(np.floor(amount + 0.5 + 1e-9))


def scatter(total: float, weights: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """The nearest whole number of molecules, each placed at random in proportion to `weights`."""
    counts, places = np.zeros(weights.shape), np.flatnonzero(weights)
    if len(places) == 1:
        counts.flat[places] = nearest_whole(total)
    elif len(places):
        chances = weights.flat[places] / weights.sum()
        counts.flat[places] = generator(seed, *purpose).multinomial(nearest_whole(total), chances)
    return counts


def take(total: float, counts: np.ndarray, seed: int, *purpose: object) -> np.ndarray:
    """So many of the molecules in `counts`, chosen at random."""
    whole, random = np.floor(counts).astype(np.int64), generator(seed, *purpose)
    wanted = min(nearest_whole(total), int(whole.sum()))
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
    for index, (pools, expected, scattered) in enumerate(system.deposits):
        placed = np.zeros(expected.shape) if scattered else np.floor(expected)
        rest = expected - placed
        system.counts(state)[:, pools] += placed + scatter(rest.sum(), rest, seed, "start", index)
    return state
