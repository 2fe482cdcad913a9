"""What no jump and no reaction can change."""

import math
from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.system.system import System


def conservation_laws(changes: sp.spmatrix) -> sp.csr_matrix:
    """A basis of whole-numbered weights w with w @ changes = 0, by elimination in exact arithmetic.

    A basis from floating point gives every row a trace of weight, which is ruinous beside a species that is absent.
    """
    changes = sp.csc_matrix(changes)
    laws = {row: {row: 1} for row in range(changes.shape[0])}
    laws_with = [{row} for row in range(changes.shape[0])]
    for column in np.argsort(np.diff(changes.indptr), kind="stable"):
        span = slice(changes.indptr[column], changes.indptr[column + 1])
        effects: dict[int, int] = defaultdict(int)
        for row, amount in zip(changes.indices[span].tolist(), changes.data[span].tolist(), strict=True):
            for law in laws_with[row]:
                effects[law] += laws[law][row] * int(amount)
        broken = {law: effect for law, effect in sorted(effects.items()) if effect}
        if not broken:
            continue
        # The only one of its sign keeps all weights positive, as those of a moiety are.
        rising = sum(effect > 0 for effect in broken.values())
        alike = {True: rising, False: len(broken) - rising}
        pivot = min(broken, key=lambda law: (alike[broken[law] > 0], abs(broken[law]), len(laws[law])))
        spent = laws.pop(pivot)
        its_effect = broken.pop(pivot)
        for row in spent:
            laws_with[row].remove(pivot)
        for law, effect in broken.items():
            _cancel(laws[law], effect, spent, its_effect)
            for row in spent:
                (laws_with[row].add if row in laws[law] else laws_with[row].discard)(law)
    weights = [float(weight) for law in laws.values() for weight in law.values()]
    rows = np.array([row for law in laws.values() for row in law], int)
    return sp.csr_matrix((weights, rows, np.cumsum([0, *map(len, laws.values())])), (len(laws), changes.shape[0]))


def _cancel(law: dict[int, int], effect: int, other: dict[int, int], its_effect: int) -> None:
    """Add as much of `other` to `law` as leaves a reaction with no effect on it."""
    common = math.gcd(effect, its_effect) * (1 if its_effect > 0 else -1)
    scale = its_effect // common
    share = -effect // common
    for row in law if scale > 1 else ():
        law[row] *= scale
    for row, weight in other.items():
        law[row] = law.get(row, 0) + share * weight
        if not law[row]:
            del law[row]
    divisor = math.gcd(*law.values()) if scale > 1 else 1
    for row in law if divisor > 1 else ():
        law[row] //= divisor


def groups_of(system: System) -> np.ndarray:
    """(subvolumes, pools): a number for each connected part of a pool. For an immobile one, that is each subvolume."""
    parts = [connected_components(table, directed=False)[1] for table in system.diffusion.tables]
    by_pool = np.column_stack([parts[table] for table in system.diffusion.table_of])
    labels = by_pool + system.shape[0] * np.arange(system.shape[1])
    return np.unique(labels, return_inverse=True)[1].reshape(system.shape)


def moves_between(system: System, groups: np.ndarray, by_events: bool) -> tuple[sp.csc_matrix, np.ndarray]:
    """What each reaction, or event, can do to the groups' totals; and which of those columns are of one kind."""
    changes = system.stoichiometry
    kinds: dict[tuple, np.ndarray] = {}

    def allow(pools: np.ndarray, amounts: np.ndarray, where: np.ndarray) -> None:
        order = np.argsort(pools)
        key = tuple(pools[order]), tuple(amounts[order] * np.sign(amounts[order][0]))  # a reaction and its reverse
        kinds[key] = kinds.get(key, False) | where

    for r in range(changes.shape[1]):
        span = slice(changes.indptr[r], changes.indptr[r + 1])
        if system.rates[r] or r in system.varying_rates:
            allow(changes.indices[span], changes.data[span], system.geometry[:, r] > 0)
    for change in (change for event in system.events if by_events for change in event.changes):
        if isinstance(change.target, slice) and change.sizes is not None:
            for pool, sizes in enumerate(change.sizes.T, change.target.start):
                allow(np.array([pool]), np.ones(1), sizes > 0)
    for conversion in (conversion for event in system.events if by_events for conversion in event.conversions):
        allow(np.array([conversion.source]), np.ones(1), (conversion.inside > 0) & ~conversion.weights.any(axis=1))
        for pool, weights in enumerate(conversion.weights.T, conversion.targets.start):
            if pool != conversion.source:
                allow(np.array([conversion.source, pool]), np.array([-1.0, 1.0]), conversion.inside * weights > 0)

    rows = [np.zeros(0, int)]
    values = [np.zeros(0)]
    lengths = [0]
    kind_of = []
    for kind, ((pools, amounts), where) in enumerate(kinds.items()):
        places = np.unique(groups[where][:, pools], axis=0)
        rows.append(places.ravel())
        values.append(np.tile(amounts, len(places)))
        lengths += [len(pools)] * len(places)
        kind_of += [kind] * len(places)
    entries = np.concatenate(values), np.concatenate(rows), np.cumsum(lengths)
    return sp.csc_matrix(entries, (groups.max() + 1, len(kind_of))), np.array(kind_of, int)
