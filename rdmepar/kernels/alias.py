"""Walker's alias method: one of many outcomes from one random bits, with one memory access."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.intrinsics import multiply_wide
from rdmepar.kernels.jit import inlined, kernel
from rdmepar.kernels.memory import aligned

ENTRY = np.dtype([("threshold", np.uint64), ("own", np.int32), ("alias", np.int32)])


class JumpTable(NamedTuple):
    """Destinations, as differences of subvolume numbers."""

    entries: np.ndarray
    starts: np.ndarray  # of the rows
    first_rows: np.ndarray  # for each pool, the row of subvolume 0


@inlined
def entry_for(row: int, length: int, bits: int) -> int:
    return uint64(row) + multiply_wide(bits, uint64(length))[0]


@inlined
def outcome(entry: Any, remainder: int) -> int:
    own = entry.own
    alias = entry.alias
    return own if remainder < entry.threshold else alias


@inlined
def draw(entries: np.ndarray, row: int, length: int, bits: int) -> int:
    column, remainder = multiply_wide(bits, uint64(length))
    return outcome(entries[uint64(row) + column], remainder)


@inlined
def row_of(jumps: JumpTable, v: int, pool: int) -> tuple[int, int]:
    """Where the row starts, and its length."""
    row = jumps.first_rows[pool] + uint64(v)
    return jumps.starts[row], jumps.starts[row + uint64(1)] - jumps.starts[row]


@inlined
def destination(jumps: JumpTable, v: int, pool: int, bits: int) -> int:
    start, length = row_of(jumps, v, pool)
    return uint64(np.int64(v) + draw(jumps.entries, start, length, bits))


@kernel
def _fill(entries: np.ndarray, starts: np.ndarray, chances: np.ndarray, stack: np.ndarray) -> None:
    for row in range(len(starts) - 1):
        start = starts[row]
        end = starts[row + 1]
        total = 0.0
        for i in range(start, end):
            total += chances[i]
        # Two stacks that grow towards each other.
        small = start
        large = end
        for i in range(start, end):
            chances[i] *= (end - start) / total
            if chances[i] < 1:
                stack[small] = i
                small = small + 1
            else:
                large -= 1
                stack[large] = i
        while small > start and large < end:
            poor = stack[small - 1]
            rich = stack[large]
            entries[poor].threshold = uint64(chances[poor] * 2.0**64)
            entries[poor].alias = entries[rich].own
            chances[rich] -= 1 - chances[poor]
            if chances[rich] < 1:
                chances[rich] = max(chances[rich], 0.0)
                stack[small - 1] = rich
                large = large + 1
            else:
                small -= 1


def alias_rows(starts: np.ndarray, weights: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    entries = aligned(len(weights), ENTRY)
    entries["own"] = entries["alias"] = outcomes
    _fill(entries, starts.astype(np.int64), weights.astype(float), np.zeros(len(weights), np.int64))
    return entries


def jump_table(tables: list[sp.csr_matrix], table_of: np.ndarray) -> JumpTable:
    count = tables[0].shape[0]
    stacked = sp.vstack(tables, format="csr")
    lengths = np.diff(stacked.indptr)
    steps = stacked.indices - np.repeat(np.arange(len(lengths)) % count, lengths)
    # One entry more, which leads nowhere.
    entries = alias_rows(np.append(stacked.indptr, stacked.nnz + 1), np.append(stacked.data, 1), np.append(steps, 0))
    return JumpTable(entries, stacked.indptr.astype(np.uint32), (count * table_of).astype(np.uint64))
