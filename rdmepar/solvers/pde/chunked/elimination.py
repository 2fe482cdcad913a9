"""Gaussian elimination on blocks that share one sparse pattern, in an order that is planned once.

The pivots are on the diagonal, as is usual for chemical kinetics (Sandu et al. 1996, doi:10.1006/jcph.1996.0236). A
block is an array of (entries, subvolumes of a chunk), whose first entries are the diagonal.
"""

from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined

# These bound a pivot, over the shift. Only a reaction that grows about as fast as the step allows makes a smaller one.
_LEAST_PIVOT = 0.01
_MOST_PIVOT = 1e4  # Rounding to single precision then costs a solution less than 0.1%.
# An entry off the diagonal, with its row and its column.
_ENTRY = np.dtype([("entry", np.uint64), ("row", np.uint64), ("column", np.uint64)])
# The product of a multiplier and of an entry in the pivot's row is taken from the target.
_UPDATE = np.dtype([("target", np.uint64), ("multiplier", np.uint64), ("source", np.uint64)])
# A pivot, with the ranges that belong to it.
_PIVOT = np.dtype(
    [(name, np.uint64) for name in ("pool", "below", "below_end", "right", "right_end", "updates", "updates_end")]
)


class Elimination(NamedTuple):
    pivots: np.ndarray  # in the order in which they are taken
    below: np.ndarray  # the entries of L, by pivot
    right: np.ndarray  # the entries of U, by pivot
    updates: np.ndarray
    in_order_of_use: np.ndarray  # the entries, as `substitute` reads them


def plan_elimination(pools: int, pattern: set[tuple[int, int]]) -> tuple[Elimination, dict[tuple[int, int], int]]:
    """Return the plan, and the entry for each row and column. The next pivot is the one that makes the least work."""
    entries = {(pool, pool): pool for pool in range(pools)}
    rows_in: list[set[int]] = [set() for _ in range(pools)]
    columns_in: list[set[int]] = [set() for _ in range(pools)]

    def entry_at(row: int, column: int) -> int:
        if (row, column) not in entries:
            entries[row, column] = len(entries)
            rows_in[column].add(row)
            columns_in[row].add(column)
        return entries[row, column]

    for row, column in sorted(pattern):
        entry_at(row, column)
    pivots = []
    below: list[tuple[int, int, int]] = []
    right: list[tuple[int, int, int]] = []
    updates: list[tuple[int, int, int]] = []
    left = set(range(pools))
    while left:
        pivot = min(left, key=lambda pool: (len(rows_in[pool] & left) * len(columns_in[pool] & left), pool))
        left.remove(pivot)
        rows = sorted(rows_in[pivot] & left)
        columns = sorted(columns_in[pivot] & left)
        starts = len(below), len(right), len(updates)
        below += [(entries[row, pivot], row, pivot) for row in rows]
        right += [(entries[pivot, column], pivot, column) for column in columns]
        for row in rows:
            updates += [(entry_at(row, column), entries[row, pivot], entries[pivot, column]) for column in columns]
        pivots.append((pivot, starts[0], len(below), starts[1], len(right), starts[2], len(updates)))
    used = [entry for entry, _, _ in below]
    for pool, _, _, start, end, _, _ in reversed(pivots):
        used += [entry for entry, _, _ in right[start:end]]
        used.append(pool)
    plan = Elimination(
        pivots=np.array(pivots, _PIVOT),
        below=np.array(below, _ENTRY),
        right=np.array(right, _ENTRY),
        updates=np.array(updates, _UPDATE),
        in_order_of_use=np.array(used, np.uint64),
    )
    return plan, entries


@inlined
def _scale(row: np.ndarray, factors: np.ndarray) -> None:
    for i in range(len(row)):
        row[i] *= factors[i]


@inlined
def _subtract_product(row: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(row)):
        row[i] -= first[i] * second[i]


@inlined
def factorise(plan: Elimination, block: np.ndarray, shift: float, factors: np.ndarray) -> bool:
    """Fill in the factors of a block, which is spoilt. Return False if a pivot was too small or too large to be safe.

    Reading the factors from memory takes longer than the arithmetic. So they are in single precision, and in the order
    in which they are used.
    """
    unsafe_pivots = 0
    for pivot in plan.pivots:
        diagonal = block[pivot.pool]
        for i in range(len(diagonal)):
            unsafe_pivots += not ((diagonal[i] > _LEAST_PIVOT * shift) & (diagonal[i] < _MOST_PIVOT * shift))
            diagonal[i] = 1 / diagonal[i]
        for below in plan.below[pivot.below : pivot.below_end]:
            _scale(block[below.entry], diagonal)
        for update in plan.updates[pivot.updates : pivot.updates_end]:
            _subtract_product(block[update.target], block[update.multiplier], block[update.source])
    for k, entry in enumerate(plan.in_order_of_use):
        for i in range(block.shape[1]):
            factors[k, i] = block[entry, i]
    return unsafe_pivots == 0


@inlined
def substitute(plan: Elimination, factors: np.ndarray, b: np.ndarray) -> None:
    """Replace `b`, which is (pools, subvolumes of a chunk), by the solution."""
    used = 0
    for below in plan.below:
        _subtract_product(b[below.row], factors[used], b[below.column])
        used += 1
    for k in range(len(plan.pivots) - 1, -1, -1):
        pivot = plan.pivots[k]
        for right in plan.right[pivot.right : pivot.right_end]:
            _subtract_product(b[pivot.pool], factors[used], b[right.column])
            used += 1
        _scale(b[pivot.pool], factors[used])  # The pivot is stored as its inverse.
        used += 1
