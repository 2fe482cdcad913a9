"""Parareal's correction, kept to the states that the system can reach.

Jumps move molecules freely within a group: a connected part of a pool, which for an immobile species is one subvolume.
The groups' totals change only by whole reactions. So the correction is first rounded to whole reactions, which keeps
every conservation law, and each group's total is then shared out among its subvolumes.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsqr
from scipy.spatial import cKDTree

from rdmepar.system.conservation import groups_of, moves_between
from rdmepar.system.state import Kind, State
from rdmepar.system.system import System

_MOST_DENSE_ENTRIES = 4_000_000


def _round_along(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Whole numbers whose running sum follows that of `values` within each run of equal, sorted labels."""
    whole = np.floor(values)
    running = np.cumsum(values - whole)
    is_first = np.diff(runs, prepend=-1) != 0
    before = (running - (values - whole))[is_first][np.cumsum(is_first) - 1]
    rounded = np.rint(running - before)
    return whole + np.where(is_first, rounded, np.diff(rounded, prepend=0))


class Corrector:
    def __init__(self, system: System, whole: bool) -> None:
        self._system = system
        self._whole = whole
        groups = groups_of(system)
        self._groups = groups.ravel()
        along_space = np.argsort(cKDTree(system.points, leafsize=5).indices)
        self._in_order = np.lexsort((along_space.repeat(system.shape[1]), self._groups))
        self._moves, self._kinds = moves_between(system, groups, by_events=True)
        self._inverse: np.ndarray | None = None
        if 0 < np.prod(self._moves.shape) <= _MOST_DENSE_ENTRIES:
            self._keep_independent_moves()

    def _keep_independent_moves(self) -> None:
        """Rounding then has fewer extents to get wrong. The shortest moves are preferred."""
        moves = self._moves.toarray()
        triangle, order = scipy.linalg.qr(moves / np.square(moves).sum(axis=0), mode="r", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-11)])
        self._moves = self._moves[:, kept]
        self._kinds = self._kinds[kept]
        self._inverse = np.linalg.pinv(moves[:, kept])

    def __call__(self, fine: State, new: State, old: State) -> State:
        """Return fine + (new - old), as near as each block allows."""
        arrays = {}
        for block, values in fine:
            change = new[block.name] - old[block.name]
            if block.kind is Kind.MOLECULES:
                arrays[block.name] = self._corrected_counts(values.ravel(), change.ravel()).reshape(values.shape)
            elif block.kind is Kind.CONTINUOUS:
                arrays[block.name] = values + change
            elif block.kind is Kind.SETTING:  # What events do to these cannot be added up.
                arrays[block.name] = np.where(change == 0, values, new[block.name])
        return fine.replaced(arrays)

    def _corrected_counts(self, fine: np.ndarray, change: np.ndarray) -> np.ndarray:
        totals = self._reachable(self._sum(fine), self._sum(change))
        return self._share_out(totals, fine + change)

    def _sum(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self._groups, counts)

    def _reachable(self, totals: np.ndarray, change: np.ndarray) -> np.ndarray:
        moves = self._moves
        if moves.shape[1] == 0:
            return totals
        extents = lsqr(moves, change, iter_lim=200)[0] if self._inverse is None else self._inverse @ change
        extents = _round_along(extents, self._kinds) if self._whole else extents
        for _ in range(30):
            reached = totals + moves @ extents
            if reached.min() >= -1e-12:
                return np.maximum(reached, 0)
            # Hold back the reactions that use up what is short.
            columns = np.repeat(np.arange(len(extents)), np.diff(moves.indptr))
            used = np.maximum(-moves.data * extents[columns], 0)
            affordable = 1 + np.minimum(reached, 0) / np.maximum(np.bincount(moves.indices, used, len(totals)), 1e-300)
            extents = extents * np.minimum.reduceat(np.where(used > 0, affordable[moves.indices], 1), moves.indptr[:-1])
            extents = np.trunc(extents) if self._whole else extents
        return totals

    def _share_out(self, totals: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Counts with these totals, near `wanted`, which may be negative or fractional.

        What a subvolume cannot give up is taken from its neighbours, by making the running sum rise all the way.
        Cutting it off at zero instead would move molecules from crowded parts to empty ones.
        """
        shares = np.maximum(wanted, 0)
        shares = np.where(self._sum(shares)[self._groups] > 0, shares, self._system.sizes.ravel())
        wanted = wanted + shares * ((totals - self._sum(wanted)) / np.maximum(self._sum(shares), 1e-200))[self._groups]
        groups = self._groups[self._in_order]
        ends = np.cumsum(totals)
        running = np.cumsum(wanted[self._in_order]).clip(np.append(0, ends)[groups], ends[groups])
        running[np.diff(groups, append=-1) != 0] = ends
        running = (np.maximum.accumulate(running) + np.minimum.accumulate(running[::-1])[::-1]) / 2
        counts = np.empty_like(wanted)
        counts[self._in_order] = np.diff(np.rint(running) if self._whole else running, prepend=0)
        return counts
