"""Second-order rates that hold under refinement.

Two molecules react only while they share a subvolume, which on a fine mesh is too brief: the rate k that they have
there acts as 1 / (1 / k + T), for T the time that they spend together in all. So it is raised to 1 / (1 / k - T).

Where a partner is abundant, a molecule reacts with another one before the first comes back. That shortens T, by as much
as the concentrations at the start say, less what the reaction itself will use up.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.system.degrees import changes_of
from rdmepar.system.jumps import Diffusion
from rdmepar.system.network import Network, factors_of, products_of

MOST_LOST = 0.9
_NEGLIGIBLE = 0.03  # a change of the rate, for which abundance is left out of account
# A walker's visits to its start, from its chance to jump straight back. This has 1.516 for a cubic lattice and 1.345
# for a face-centred one, less what the finite mesh takes.
_VISITS = 1.185
_VISITS_PER_RETURN = 1.98
_FINITE_SIZE = 1.35


class Encounter(NamedTuple):
    reactions: list[int]  # of one pair, and their reverses, which are raised alike to keep the equilibrium
    times_together: dict[int, np.ndarray]  # for those of second order
    rivals: dict[int, list[int]]  # for each of those, the pools whose other molecules may cut an encounter short
    counts: np.ndarray  # (subvolumes, pools), for which it is worked out

    def at(self, counts: np.ndarray) -> "Encounter":
        return self._replace(counts=counts)

    def shares_lost(self, coefficients: np.ndarray, is_screened: bool = True) -> np.ndarray:
        unscreened, rivalry = np.zeros((2, len(coefficients)))
        for r, time in self.times_together.items():
            unscreened += coefficients[:, r] * time
            rivalry += coefficients[:, r] * time * self.counts[:, self.rivals[r]].sum(axis=1)
        screened = unscreened * screening(rivalry)
        takes_place = unscreened > 0
        if is_screened and takes_place.any() and (unscreened - screened)[takes_place].mean() > _NEGLIGIBLE:
            return screened
        return unscreened

    def gains(self, coefficients: np.ndarray) -> np.ndarray:
        return 1 / (1 - np.minimum(self.shares_lost(coefficients), MOST_LOST))


def screening(reactions: np.ndarray) -> np.ndarray:
    """What is left of the time together, if either partner would react so many times with others within it.

    This is within 3% of the Laplace transform of the chance to be together on a cubic lattice.
    """
    root = np.sqrt(reactions)
    return 1 / (1 + reactions + 0.63 * root / (1 + 1.22 * root))


def made_pools(network: Network) -> set[int]:
    changes = (changes_of(network, r) for r in range(len(network.reactions)))
    return {pool for change in changes for pool, amount in change.items() if amount > 0}


def lasting_counts(network: Network, r: int, counts: np.ndarray, made: set[int]) -> np.ndarray:
    """(subvolumes, pools): what is left when a reaction runs out of a partner; or all, if one is among the `made`."""
    taken = {pool: -amount for pool, amount in changes_of(network, r).items() if amount < 0}
    if not made.isdisjoint(taken):
        return counts
    totals = counts.sum(axis=0) + 1e-300
    left = counts.copy()
    firings = min(totals[pool] / amount for pool, amount in taken.items())
    for pool, amount in taken.items():
        left[:, pool] *= max(1 - firings * amount / totals[pool], 0)
    return left


def _visits(table: sp.csr_matrix) -> np.ndarray:
    totals = table @ np.ones(table.shape[0])
    chances = sp.diags(1 / np.where(totals > 0, totals, 1)) @ table
    returns = chances.multiply(chances.T) @ np.ones(len(totals))
    return np.maximum(_VISITS + _VISITS_PER_RETURN * returns - _FINITE_SIZE / np.cbrt(np.count_nonzero(totals) + 1), 1)


def find_encounters(network: Network, diffusion: Diffusion, sizes: np.ndarray, start: np.ndarray) -> list[Encounter]:
    """Constant mass action that uses up a partner, where one of the two moves in three dimensions.

    `start` has the counts, by subvolume and pool. Mobile molecules are taken to have spread out.
    """
    spread = start.sum(axis=0) * sizes / (sizes.sum(axis=0) + 1e-300)
    counts = np.where(diffusion.is_mobile, spread, start)
    sides = [(tuple(factors_of(network, r)), tuple(products_of(network, r))) for r in range(len(network.reactions))]
    by_sides = defaultdict(list)
    visits = [_visits(table) for table in diffusion.tables]
    for r, key in enumerate(sides):
        by_sides[key].append(r)
    groups: dict[tuple, Encounter] = {}
    made = made_pools(network)
    for r, (pair, products) in enumerate(sides):
        if len(pair) != 2 or network.reactions[r]["code_end"] or all(products.count(p) >= pair.count(p) for p in pair):
            continue
        leaving = diffusion.leaving[:, pair]
        if (leaving.any(axis=0) & (diffusion.dimensions[list(pair)] == 3)).any():
            returning = (leaving * np.column_stack([visits[diffusion.table_of[pool]] for pool in pair])).sum(axis=1)
            together = returning / np.maximum(leaving.sum(axis=1), 1e-100) ** 2 * (2 if pair[0] == pair[1] else 1)
            group = groups.setdefault(
                pair,
                groups.get(products if by_sides[products, pair] else pair)
                or Encounter([], {}, {}, lasting_counts(network, r, counts, made)),
            )
            group.times_together[r] = together
            changes = changes_of(network, r)
            group.rivals[r] = [other for one, other in (pair, pair[::-1]) if changes.get(one, 0) < 0]
            group.reactions.extend(other for other in [r, *by_sides[products, pair]] if other not in group.reactions)
    return list({id(group): group for group in groups.values()}.values())
