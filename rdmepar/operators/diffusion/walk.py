"""Diffusion of a scarce species. Each molecule makes its exact jumps for the whole step, with no queue.

Walkers move in a batch, one jump each in turn, so that no jump waits for the one before it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import int32, int64, uint64

from rdmepar.kernels.alias import alias_rows
from rdmepar.kernels.intrinsics import atomic_add, bits_of_single, hash32, prefetch, select
from rdmepar.kernels.jit import Unsigned, inlined, subroutine
from rdmepar.kernels.memory import aligned
from rdmepar.kernels.splitmix import single_exponential, splitmix64

BATCH = 512
MOST_SUBVOLUMES = 2**22  # an entry has 18 bits for its threshold, and 23 for each difference of subvolumes
SITE = np.dtype([("stay", np.float32), ("row", np.uint32)])  # the mean wait at unit speed, and the start of its jumps
_LOW = np.uint64(2**32 - 1)
_BOTH_HALVES = 2**32 + 1
_AT_ONCE = 4
_LANES = 8


class Paths(NamedTuple):
    sites: np.ndarray  # by lattice and subvolume, and one more
    entries: np.ndarray  # of alias rows


class Walkers(NamedTuple):
    places: np.ndarray  # the site in the low half, and the index of the count in the high half
    remaining: np.ndarray  # of the step, times the speed
    waits: np.ndarray
    picks: np.ndarray
    chosen: np.ndarray
    stopped: np.ndarray
    occupied: np.ndarray  # subvolumes of the block


def make_paths(lattices: list[sp.csr_matrix], subvolumes: int) -> Paths:
    stacked = sp.vstack([sp.csr_matrix((0, subvolumes)), *lattices], format="csr")
    steps = stacked.indices - np.repeat(np.arange(stacked.shape[0]) % subvolumes, np.diff(stacked.indptr))
    sites = aligned(stacked.shape[0] + 1, SITE)
    sites["row"] = stacked.indptr
    with np.errstate(divide="ignore", over="ignore"):
        sites["stay"][:-1] = 1 / (stacked @ np.ones(subvolumes))
    starts = np.append(stacked.indptr, stacked.nnz + 1)  # one entry more, which leads nowhere
    wide = alias_rows(starts, np.append(stacked.data, 1), np.append(steps, 0))
    entries = aligned(starts[-1], np.dtype(np.int64))
    entries[:] = np.minimum(np.rint(wide["threshold"] * 2.0**-46), 2**18 - 1)
    entries |= wide["own"].astype(np.int64) << 41 | (wide["alias"].astype(np.int64) & 2**23 - 1) << 18
    return Paths(sites, entries)


def make_walkers(largest_block: int) -> Walkers:
    room = BATCH + 2 * _LANES
    (remaining, waits) = np.zeros((2, room), np.float32)
    (picks, chosen, stopped) = np.zeros((3, room), np.uint32)
    return Walkers(
        np.zeros(room, np.uint64), remaining, waits, picks, chosen, stopped, np.zeros(largest_block + 1, np.uint32)
    )


@subroutine
def _draw(key: int, waits: np.ndarray, picks: np.ndarray) -> None:
    other = splitmix64(key, 2)
    bits = waits.view(np.uint32)
    for j in range(uint64(len(waits))):
        bits[j] = hash32(key, j)
    for j in range(uint64(len(waits))):
        waits[j] = single_exponential(bits_of_single(waits[j]))
    for j in range(uint64(len(waits))):
        picks[j] = hash32(other, j)


@inlined
def _choose_entries(paths: Paths, walkers: Walkers, count: Unsigned) -> None:
    for j in range(count):
        at = walkers.places[j] & _LOW
        site = paths.sites[at]
        scaled = uint64(walkers.picks[j]) * uint64(paths.sites[at + uint64(1)].row - site.row)
        walkers.chosen[j] = site.row + (scaled >> uint64(32))
        walkers.picks[j] = scaled
        walkers.remaining[j] -= walkers.waits[j] * site.stay
        prefetch(paths.entries, uint64(walkers.chosen[j]))


@inlined
def _jump(paths: Paths, walkers: Walkers, count: Unsigned) -> Unsigned:
    """One jump of each walker, without a branch. Those whose time is up go to `stopped`; gives how many are left."""
    places = walkers.places
    remaining = walkers.remaining
    kept = uint64(0)
    for j in range(count):
        place = places[j]
        left = remaining[j]
        entry = paths.entries[walkers.chosen[j]]
        onward = select(int64(walkers.picks[j] >> 14) < entry & (2**18 - 1), entry, entry << 23) >> 41
        walkers.stopped[j - kept] = place >> uint64(32)
        places[kept] = place + uint64(onward * _BOTH_HALVES)
        remaining[kept] = left
        kept += uint64(bits_of_single(left) >= 0)
    return kept


@subroutine
def move_batch(paths: Paths, walkers: Walkers, count: Unsigned, key: int, arrivals: np.ndarray, shared: bool) -> int:
    _draw(key, walkers.waits[: (int64(count) + _LANES - 1) // _LANES * _LANES], walkers.picks)
    _choose_entries(paths, walkers, count)
    kept = _jump(paths, walkers, count)
    for index in walkers.stopped[: count - kept]:
        if shared:
            atomic_add(arrivals, uint64(index), int32(1))
        else:
            arrivals[index] += 1
    return kept


@inlined
def find_occupied(walkers: Walkers, counts: np.ndarray, start: Unsigned, end: Unsigned) -> Unsigned:
    found = uint64(0)
    bits = counts.view(np.int64)
    for v in range(start, end):
        walkers.occupied[found] = v
        found += uint64(bits[v] > 0)
    return found


@inlined
def enlist(
    walkers: Walkers, count: Unsigned, counts: np.ndarray, occupied: np.ndarray, first: int, reach: float
) -> tuple[int, int]:
    """Take molecules from these subvolumes until the batch is full. Gives its size, and how many of them it emptied."""
    places = walkers.places
    before = count
    i = uint64(0)
    while i < len(occupied) and count < BATCH:
        v = occupied[i]
        here = uint64(int64(counts[v]))
        place = uint64(first) + uint64(v) * uint64(_BOTH_HALVES)
        for k in range(_AT_ONCE):  # whether they are there or not, as a branch would cost more
            places[count + uint64(k)] = place
        if here <= _AT_ONCE:
            counts[v] = 0.0
            count = count + here
            i = i + uint64(1)
        else:
            taken = min(here, uint64(BATCH) - count)
            places[count : count + taken] = place
            counts[v] = here - taken
            count = count + taken
            i = i + uint64(taken == here)
    walkers.remaining[before:count] = reach
    return count, i


@inlined
def place_of(lattice: int, pool: int, subvolumes: int) -> int:
    """Of subvolume 0."""
    return uint64(lattice * subvolumes) | (uint64(pool * subvolumes) << uint64(32))
