"""A scarce species diffuses by walking: each molecule makes its exact jumps for the whole step, with no queue.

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

# So many walkers move together. It is a round number, at which their arrays take 15 kB of cache.
BATCH = 512
# A vector register of 256 bits holds so many numbers of single precision.
_LANES = 8
# So many walkers of one subvolume are enlisted without a branch. Their places fill one such register.
_AT_ONCE = 4

# A site is one subvolume in one table of jump rates. It has the mean wait there at unit speed, and the start of its
# row of alias entries.
SITE = np.dtype([("stay", np.float32), ("row", np.uint32)])

# An alias entry is an int64. From the top, it has its own offset, its alias's offset, and the threshold below which a
# draw takes its own. An offset is the signed difference between the numbers of two subvolumes.
_OFFSET_BITS = 23
_THRESHOLD_BITS = 64 - 2 * _OFFSET_BITS
_OWN_SHIFT = _OFFSET_BITS + _THRESHOLD_BITS
_OFFSET_MASK = 2**_OFFSET_BITS - 1
_THRESHOLD_MASK = 2**_THRESHOLD_BITS - 1
# On a larger mesh, an offset and its sign might not fit.
MOST_SUBVOLUMES = 2 ** (_OFFSET_BITS - 1)

# A walker's place is a uint64. The low half is its site, and the high half is the index of its count in the flattened
# array (pools, subvolumes).
_HALF_BITS = 32
_LOW_HALF = np.uint64(2**_HALF_BITS - 1)
# Adding this moves a place to the next subvolume, in both halves at once.
_NEXT_SUBVOLUME = 2**_HALF_BITS + 1


class Paths(NamedTuple):
    sites: np.ndarray  # by table and subvolume, and one more that ends the last row
    entries: np.ndarray  # the alias rows of all sites


class Walkers(NamedTuple):
    """This is the working space of one thread. All arrays but the last have an entry for each walker of a batch."""

    places: np.ndarray
    remaining: np.ndarray  # the seconds left of the step, times the speed
    waits: np.ndarray  # exponential variates
    picks: np.ndarray  # 32 random bits that choose the next jump
    chosen: np.ndarray  # the index of that jump's alias entry
    stopped: np.ndarray  # the indices of the counts at which walkers have just stopped
    occupied: np.ndarray  # the subvolumes of the subdomain that have molecules


def _packed(wide: np.ndarray) -> np.ndarray:
    """Pack the records of `alias_rows`, whose thresholds have 64 bits, into entries."""
    thresholds = np.rint(wide["threshold"] * 2.0 ** (_THRESHOLD_BITS - 64))
    own_offsets = wide["own"].astype(np.int64)
    alias_offsets = wide["alias"].astype(np.int64)
    entries = aligned(len(wide), np.dtype(np.int64))
    entries[:] = np.minimum(thresholds, _THRESHOLD_MASK)
    entries |= (alias_offsets & _OFFSET_MASK) << _THRESHOLD_BITS
    entries |= own_offsets << _OWN_SHIFT
    return entries


@inlined
def _threshold(entry: int) -> int:
    return entry & _THRESHOLD_MASK


@inlined
def _own_offset(entry: int) -> int:
    return entry >> _OWN_SHIFT


@inlined
def _alias_offset(entry: int) -> int:
    """Move the field to the top first, so that the shift back down keeps its sign."""
    return (entry << _OFFSET_BITS) >> _OWN_SHIFT


@inlined
def place_of(table: int, pool: int, subvolumes: int) -> int:
    """Return the place of a pool's walker in subvolume 0."""
    site = uint64(table * subvolumes)
    count_index = uint64(pool * subvolumes)
    return site | (count_index << uint64(_HALF_BITS))


@inlined
def _site_index(place: Unsigned) -> Unsigned:
    return place & _LOW_HALF


@inlined
def _count_index(place: Unsigned) -> Unsigned:
    return place >> uint64(_HALF_BITS)


def make_paths(tables: list[sp.csr_matrix], subvolumes: int) -> Paths:
    """Return the sites and alias entries of all tables of jump rates."""
    no_rows = sp.csr_matrix((0, subvolumes))
    stacked = sp.vstack([no_rows, *tables], format="csr")
    site_count = stacked.shape[0]
    sites = aligned(site_count + 1, SITE)
    sites["row"] = stacked.indptr
    leaving = stacked @ np.ones(subvolumes)
    with np.errstate(divide="ignore", over="ignore"):
        sites["stay"][:-1] = 1 / leaving

    origins = np.repeat(np.arange(site_count) % subvolumes, np.diff(stacked.indptr))
    # Add one entry that leads nowhere. An empty last row reads it.
    starts = np.append(stacked.indptr, stacked.nnz + 1)
    weights = np.append(stacked.data, 1)
    offsets = np.append(stacked.indices - origins, 0)
    return Paths(sites=sites, entries=_packed(alias_rows(starts, weights, offsets)))


def make_walkers(largest_subdomain: int) -> Walkers:
    """Return the working space of one thread, for subdomains of up to so many subvolumes."""
    room = BATCH + 2 * _LANES
    return Walkers(
        places=np.zeros(room, np.uint64),
        remaining=np.zeros(room, np.float32),
        waits=np.zeros(room, np.float32),
        picks=np.zeros(room, np.uint32),
        chosen=np.zeros(room, np.uint32),
        stopped=np.zeros(room, np.uint32),
        occupied=np.zeros(largest_subdomain + 1, np.uint32),
    )


@subroutine
def _draw(key: int, waits: np.ndarray, picks: np.ndarray) -> None:
    """Fill `waits` with exponential variates, and as many `picks` with random bits."""
    key_of_picks = splitmix64(key, 2)
    # Each wait holds its own random bits at first.
    bits = waits.view(np.uint32)
    for j in range(uint64(len(waits))):
        bits[j] = hash32(key, j)
    for j in range(uint64(len(waits))):
        waits[j] = single_exponential(bits_of_single(waits[j]))
    for j in range(uint64(len(waits))):
        picks[j] = hash32(key_of_picks, j)


@inlined
def _choose_entries(paths: Paths, walkers: Walkers, count: Unsigned) -> None:
    """Let each walker wait at its site, and choose an entry of the site's row, which is then fetched ahead."""
    for j in range(count):
        index = _site_index(walkers.places[j])
        site = paths.sites[index]
        next_site = paths.sites[index + uint64(1)]
        row_length = uint64(next_site.row - site.row)
        # The high half of this product is a column of the row. The low half is still random, and is kept as the pick.
        scaled = uint64(walkers.picks[j]) * row_length
        walkers.chosen[j] = site.row + (scaled >> uint64(_HALF_BITS))
        walkers.picks[j] = scaled
        walkers.remaining[j] -= walkers.waits[j] * site.stay
        prefetch(paths.entries, uint64(walkers.chosen[j]))


@inlined
def _jump(paths: Paths, walkers: Walkers, count: Unsigned) -> Unsigned:
    """Let each walker jump, or put it in `stopped` if its time is up. Return how many walk on.

    A branch would be unpredictable. So each walker is written to both lists, and only the right list grows.
    """
    places = walkers.places
    remaining = walkers.remaining
    kept = uint64(0)
    for j in range(count):
        place = places[j]
        time_left = remaining[j]
        entry = paths.entries[walkers.chosen[j]]
        draw = int64(walkers.picks[j] >> (_HALF_BITS - _THRESHOLD_BITS))
        offset = select(draw < _threshold(entry), _own_offset(entry), _alias_offset(entry))
        walkers.stopped[j - kept] = _count_index(place)
        places[kept] = place + uint64(offset * _NEXT_SUBVOLUME)
        remaining[kept] = time_left
        walks_on = bits_of_single(time_left) >= 0  # This reads the sign bit.
        kept += uint64(walks_on)
    return kept


@subroutine
def move_batch(paths: Paths, walkers: Walkers, count: Unsigned, key: int, arrivals: np.ndarray, shared: bool) -> int:
    """Let each of `count` walkers jump once or stop. Return how many walk on.

    Args:
        arrivals: (pools * subvolumes,): the walkers that have stopped, to which these are added.
        shared: Whether other threads add to `arrivals` too.
    """
    # A vector loop has a slow tail, so draw for whole vectors.
    padded = (int64(count) + _LANES - 1) // _LANES * _LANES
    _draw(key, walkers.waits[:padded], walkers.picks)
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
    """List in `walkers.occupied` the subvolumes from `start` to `end` that have molecules. Return their number."""
    found = uint64(0)
    bits = counts.view(np.int64)  # A count is positive if its bits are.
    for v in range(start, end):
        # A branch would be unpredictable. So each is written, and an empty one is overwritten by the next.
        walkers.occupied[found] = v
        found += uint64(bits[v] > 0)
    return found


@inlined
def enlist(
    walkers: Walkers, count: Unsigned, counts: np.ndarray, occupied: np.ndarray, first: int, reach: float
) -> tuple[int, int]:
    """Turn molecules of the `occupied` subvolumes into walkers, until the batch is full.

    Return the new size of the batch, and how many of the subvolumes were emptied.

    Args:
        count: The size of the batch so far.
        counts: (subvolumes,): the counts of one pool, from which the molecules are taken.
        first: The pool's place in subvolume 0.
        reach: The seconds for which they walk, times the speed of the pool.
    """
    places = walkers.places
    count_before = count
    emptied = uint64(0)
    while emptied < len(occupied) and count < BATCH:
        v = occupied[emptied]
        molecules = uint64(int64(counts[v]))
        place = uint64(first) + uint64(v) * uint64(_NEXT_SUBVOLUME)
        # Write so many whether they are there or not, as a branch would cost more.
        for k in range(_AT_ONCE):
            places[count + uint64(k)] = place
        if molecules <= _AT_ONCE:
            counts[v] = 0.0
            count = count + molecules
            emptied = emptied + uint64(1)
        else:
            taken = min(molecules, uint64(BATCH) - count)
            places[count : count + taken] = place
            counts[v] = molecules - taken
            count = count + taken
            if taken == molecules:
                emptied = emptied + uint64(1)
    walkers.remaining[count_before:count] = reach
    return count, emptied
