"""The reactions of one subvolume, as the tables that kernels read."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

# A row for each reaction. Its factors and its changes are ranges [x, x_end) of `terms`, and its program one of `code`.
REACTION = np.dtype(
    [
        ("factors", np.uint32),
        ("factors_end", np.uint32),
        ("changes", np.uint32),
        ("changes_end", np.uint32),
        ("code", np.uint32),
        ("code_end", np.uint32),  # zero if it has no program
        ("timed", np.uint32),  # whether its program reads the time
        ("is_signed", np.uint32),  # whether its rate may be negative, as that of a variable may
    ]
)
# As a factor, a term is the count of `pool` less `amount`. As a change, it adds `amount` to that count.
TERM = np.dtype([("pool", np.uint64), ("amount", np.float64)])


# These are the columns of `dependents_at`.
FIRST_DEPENDENT, END_OF_PROGRAMS, END_OF_DEPENDENTS = range(3)


class Network(NamedTuple):
    reactions: np.ndarray
    conditions: np.ndarray  # of events, as programs on the totals of pools
    terms: np.ndarray
    dependents: np.ndarray  # the reactions that read each pool, those with a program first
    dependents_at: np.ndarray  # (pools, 3): where they start, where those with a program end, and where all end
    code: np.ndarray
    values: np.ndarray  # the parameters that events change, then the other parameters, then all other numbers
    fields: np.ndarray  # (subvolumes, fields)
    registers: np.ndarray  # working space: each solver has its own
    # Conditions read the total of each pool, and then each regional total: a weighted sum of one pool's counts.
    regional_pools: np.ndarray
    regional_weights: np.ndarray  # (regional totals, subvolumes)


def totals_of(network: Network, counts: np.ndarray) -> np.ndarray:
    """Return what conditions read: the total of each pool, and then the regional totals."""
    totals = counts.sum(axis=0)
    if not len(network.regional_pools):
        return totals
    regional = (network.regional_weights * counts.T[network.regional_pools]).sum(axis=1)
    return np.append(totals, regional)


def factors_of(network: Network, r: int) -> list[int]:
    """Return the pool of each molecule that a reaction of mass action needs."""
    reaction = network.reactions[r]
    return sorted(network.terms["pool"][reaction["factors"] : reaction["factors_end"]].tolist())


def products_of(network: Network, r: int) -> list[int]:
    """Return the pool of each molecule that a reaction leaves, with the catalysts, and at most two of each."""
    reaction = network.reactions[r]
    amounts = defaultdict[int, float](float)
    for pool in factors_of(network, r):
        amounts[pool] += 1
    for pool, amount in network.terms[reaction["changes"] : reaction["changes_end"]].tolist():
        amounts[pool] += amount
    products = []
    for pool, amount in sorted(amounts.items()):
        products += [pool] * int(min(amount, 2))
    return products
