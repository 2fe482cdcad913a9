"""Diffusion of a scarce species. Each molecule makes its exact jumps for the whole step, with no queue.

Walkers move in a batch, one jump each in turn, so that no jump waits for the one before it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import int32, int64, uint64

from rdmepar.kernels.alias import alias_rows, draw
from rdmepar.kernels.intrinsics import atomic_add, bits_of_float
from rdmepar.kernels.jit import Unsigned, step, subroutine
from rdmepar.kernels.random import minus_log
from rdmepar.solvers.split.draws import fraction, word

BATCH = 512
SITE = np.dtype([("stay", np.float32), ("row", np.uint32)])  # the mean wait at unit speed, and the start of its jumps
_LOW = np.uint64(2**32 - 1)
_BOTH_HALVES = 2**32 + 1
_AT_ONCE = 4


class Paths(NamedTuple):
    sites: np.ndarray  # by lattice and subvolume, and one more
    entries: np.ndarray


class Walkers(NamedTuple):
    places: np.ndarray  # the site in the low half, and the index of the count in the high half
    remaining: np.ndarray  # of the step, times the speed
    waits: np.ndarray
    picks: np.ndarray
    stopped: np.ndarray


def make_paths(lattices: list[sp.csr_matrix], subvolumes: int) -> Paths:
    stacked = sp.vstack([sp.csr_matrix((0, subvolumes)), *lattices], format="csr")
    steps = stacked.indices - np.repeat(np.arange(stacked.shape[0]) % subvolumes, np.diff(stacked.indptr))
    sites = np.zeros(stacked.shape[0] + 1, SITE)
    sites["row"] = stacked.indptr
    with np.errstate(divide="ignore", over="ignore"):
        sites["stay"][:-1] = 1 / (stacked @ np.ones(subvolumes))
    starts = np.append(stacked.indptr, stacked.nnz + 1)  # one entry more, which leads nowhere
    return Paths(sites, alias_rows(starts, np.append(stacked.data, 1), np.append(steps, 0)))


def make_walkers() -> Walkers:
    room = BATCH + _AT_ONCE
    return Walkers(*(np.zeros(room, kind) for kind in (np.uint64, float, float, np.uint64, np.uint64)))


@subroutine
def _draw(key: int, waits: np.ndarray, picks: np.ndarray) -> None:
    for j in range(uint64(len(waits))):
        bits = word(key, j)
        waits[j], picks[j] = minus_log(fraction(bits)), bits << uint64(32)


@subroutine
def _jump(paths: Paths, walkers: Walkers, count: Unsigned) -> Unsigned:
    """One jump of each walker, without a branch. Those whose time is up go to `stopped`; gives how many are left."""
    (sites, entries), (places, remaining, waits, picks, stopped) = paths, walkers
    kept = uint64(0)
    for j in range(count):
        place = places[j]
        site = sites[place & _LOW]
        left = remaining[j] - waits[j] * site.stay
        onward = draw(entries, site.row, sites[(place & _LOW) + uint64(1)].row - site.row, picks[j])
        stopped[j - kept] = place >> uint64(32)
        places[kept], remaining[kept] = place + uint64(int64(onward) * _BOTH_HALVES), left
        kept += uint64(1) - (bits_of_float(left) >> uint64(63))
    return kept


@subroutine
def move_batch(paths: Paths, walkers: Walkers, count: Unsigned, key: int, arrivals: np.ndarray, shared: bool) -> int:
    _draw(key, walkers.waits[:count], walkers.picks)
    kept = _jump(paths, walkers, count)
    for index in walkers.stopped[: count - kept]:
        if shared:
            atomic_add(arrivals, index, int32(1))
        else:
            arrivals[index] += 1
    return kept


@step
def enlist(
    walkers: Walkers, count: Unsigned, counts: np.ndarray, v: Unsigned, end: Unsigned, first: int, reach: float
) -> tuple[int, int]:
    """Take molecules from subvolume `v` on, until the batch is full. Gives its size, and the next subvolume."""
    places, before = walkers.places, count
    while v < end and count < BATCH:
        here, place = uint64(int64(counts[v])), uint64(first) + v * uint64(_BOTH_HALVES)
        for k in range(_AT_ONCE):  # whether they are there or not, as a branch would cost more
            places[count + uint64(k)] = place
        if here <= _AT_ONCE:
            counts[v], count, v = 0.0, count + here, v + uint64(1)
        else:
            taken = min(here, uint64(BATCH) - count)
            places[count : count + taken] = place
            counts[v], count = here - taken, count + taken
    walkers.remaining[before:count] = reach
    return count, v


@step
def place_of(lattice: int, pool: int, subvolumes: int) -> int:
    """Of subvolume 0."""
    return uint64(lattice * subvolumes) | (uint64(pool * subvolumes) << uint64(32))
