"""An abundant species diffuses by exchange: each edge in turn moves a net number of molecules between its ends.

That number has the mean and the variance of the two binomials, however few the molecules are. Edges of one colour share
no subvolume, so they exchange in one vector loop. A pass takes every edge once.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import float32, float64, uint32, uint64

from rdmepar.kernels.intrinsics import hash32
from rdmepar.kernels.jit import Unsigned, inlined, kernel, subroutine
from rdmepar.kernels.splitmix import single_fraction, splitmix64
from rdmepar.operators.subdomains import Subdomains

# At most so many edges are drawn together. It is a round number, at which the scratch rows take 13 kB of cache.
BATCH = 512
# A vector register of 256 bits holds so many numbers of single precision.
LANES = 8
# Below this mean, single precision needs the outcomes centred on zero. It is a round number.
_RARE_MEAN = 1e-3
# The colours at a subvolume are bits of an int64. So many fit below its sign, with one more for all spare colours.
_SHARED_COLOURS = 62
# This is 2^32 over the golden ratio. Its multiples, modulo 2^32, scatter consecutive numbers.
_SCATTER = 0x9E3779B1

# A pass slows diffusion by up to this times s j, if it closes the share s of an edge's gap and a molecule makes j
# jumps. The factor is empirical.
_SLOWING = 0.23
# Diffusion may be slowed by this share over the whole mesh. It is chosen to be under the 2% that `split` aims at.
_MEAN_ERROR = 0.012
# Diffusion may be slowed by this share in the worst neighbourhood, which is all of that 2%.
_LOCAL_ERROR = 0.02
# A neighbourhood is what so many averagings over neighbours reach. It is a round number.
_SMOOTHINGS = 16
# Under drift, passes of the time s leave a ripple of up to this times s^2, the net jump rate and the whole jump rate.
# It is set so that the ripple on a ring is what `layout` allows.
_RIPPLE = 0.45
# A net flow below this share of all flow is rounding, and no drift. It is a round number.
_NEGLIGIBLE_DRIFT = 1e-9

# These are the rows of the scratch array, which has a column for each edge of a batch.
_LEFT_COUNTS, _RIGHT_COUNTS, _MEANS, _VARIANCES, _CENTRES, _BITS = range(6)
# The net numbers overwrite the left counts.
_MOVED = _LEFT_COUNTS


class Edges(NamedTuple):
    """The edges are sorted by table of jump rates, phase, group and colour."""

    left: np.ndarray  # the subvolume at one end
    right: np.ndarray  # the subvolume at the other
    rightward: np.ndarray  # the jump rate from left to right, at unit speed
    leftward: np.ndarray  # the jump rate from right to left
    batches: np.ndarray  # where each batch starts; its edges have one colour
    first_batches: np.ndarray  # for each table, phase and group


def make_scratch() -> np.ndarray:
    """Return the working space of one thread."""
    return np.zeros((_BITS + 1, BATCH + 2 * LANES), np.float32)


class _EdgeList(NamedTuple):
    """These edges have no colours yet."""

    left: np.ndarray
    right: np.ndarray
    rightward: np.ndarray
    leftward: np.ndarray
    groups: np.ndarray  # numbered through all tables and phases


def make_edges(tables: list[sp.csr_matrix], subdomains: Subdomains) -> Edges:
    """Colour the edges of all tables of jump rates, and sort them into batches."""
    phases, subvolume_count = subdomains.groups.shape
    groups_per_table = phases * (len(subdomains.starts) - 1)
    lists = [_edges_of(rates, subdomains, index * groups_per_table) for index, rates in enumerate(tables)]
    left = _joined([edges.left for edges in lists], np.int64)
    right = _joined([edges.right for edges in lists], np.int64)
    groups = _joined([edges.groups for edges in lists], np.int64)
    rightward = _joined([edges.rightward for edges in lists], np.float32)
    leftward = _joined([edges.leftward for edges in lists], np.float32)

    colours = np.zeros(len(left), np.int64)
    last_groups = np.full(subvolume_count, -1)
    used_colours = np.zeros(subvolume_count, np.int64)
    _colour(left, right, groups, last_groups, used_colours, colours)

    # The edges of one class have one group and one colour.
    classes = groups * (colours.max(initial=0) + 1) + colours
    permutation = np.argsort(classes, kind="stable")
    classes = classes[permutation]
    positions_in_class = np.arange(len(classes)) - np.searchsorted(classes, classes)
    batches = np.flatnonzero(positions_in_class % BATCH == 0)
    # The groups were in order already, so the permutation leaves them as they are.
    first_batches = np.searchsorted(groups[batches], np.arange(len(tables) * groups_per_table + 1))
    return Edges(
        left=left[permutation].astype(np.uint32),
        right=right[permutation].astype(np.uint32),
        rightward=np.pad(rightward[permutation], (0, LANES)),
        leftward=np.pad(leftward[permutation], (0, LANES)),
        batches=np.append(batches, len(classes)).astype(np.uint64),
        first_batches=first_batches,
    )


def _edges_of(rates: sp.csr_matrix, subdomains: Subdomains, first_group: int) -> _EdgeList:
    """Return the edges of one table by group. Each is in the first phase that has both its ends in one group."""
    left, right = sp.triu(rates + rates.T).nonzero()
    is_within_a_group = subdomains.groups[:, left] == subdomains.groups[:, right]
    phase = is_within_a_group.argmax(axis=0)
    subdomain_count = len(subdomains.starts) - 1
    groups = first_group + phase * subdomain_count + subdomains.groups[phase, left]
    # Shuffle each group. In the order of a regular mesh, colours would line up, and their errors add.
    scattered = np.arange(len(left)) * _SCATTER % 2**32
    permutation = np.argsort(groups * 2**32 + scattered)
    rightward = np.asarray(rates[left, right]).ravel()
    leftward = np.asarray(rates[right, left]).ravel()
    return _EdgeList(
        left=left[permutation],
        right=right[permutation],
        rightward=rightward[permutation],
        leftward=leftward[permutation],
        groups=groups[permutation],
    )


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    if not arrays:
        return np.zeros(0, dtype)
    return np.concatenate(arrays).astype(dtype)


@kernel
def _colour(
    left: np.ndarray,
    right: np.ndarray,
    groups: np.ndarray,
    last_groups: np.ndarray,
    used_colours: np.ndarray,
    colours: np.ndarray,
) -> None:
    """Give each edge the first colour that its group has not used at either end, or else a spare colour of its own.

    Args:
        last_groups: (subvolumes,): working space for the last group that has touched each.
        used_colours: (subvolumes,): working space for that group's colours there, as bits.
    """
    spare = _SHARED_COLOURS
    for e in range(len(left)):
        for v in (left[e], right[e]):
            if last_groups[v] != groups[e]:
                last_groups[v] = groups[e]
                used_colours[v] = 0
        taken = used_colours[left[e]] | used_colours[right[e]]
        colour = 0
        while colour < _SHARED_COLOURS and taken & (1 << colour):
            colour += 1
        used_colours[left[e]] |= 1 << colour
        used_colours[right[e]] |= 1 << colour
        if colour < _SHARED_COLOURS:
            colours[e] = colour
        else:
            spare += 1
            colours[e] = spare


def longest_pass(rates: sp.csr_matrix, sizes: np.ndarray) -> float:
    """Return the time that one pass may stand for, at unit speed.

    It must be short enough for the mesh on the whole, and for its finest part, which may be a neck.
    """
    ones = np.ones(len(sizes))
    leaving = rates @ ones
    is_left = leaving > 0
    flows = sp.csr_matrix(sp.diags(sizes) @ rates)
    # This is the flow along each edge, times the rate at which the gap between its ends closes.
    closing = sp.csr_matrix(flows.multiply(rates + rates.T))
    lost_flows = _SLOWING * (leaving * (closing @ ones) + closing @ leaving) / 2
    # These errors are shares of the flow, over the square of a pass's time.
    local_errors = lost_flows / np.where(is_left, sizes * leaving, 1)
    mean_error = local_errors @ sizes / sizes.sum()
    divisors = np.where(is_left, leaving, 1)
    for _ in range(_SMOOTHINGS):
        of_neighbours = rates @ local_errors / divisors
        local_errors = (local_errors + of_neighbours) / 2
    return math.sqrt(min(_MEAN_ERROR / mean_error, _LOCAL_ERROR / local_errors.max()))


def ripple(rates: sp.csr_matrix, sizes: np.ndarray) -> float:
    """Return the share by which a pass there and back makes an even density uneven, over the square of a pass's time.

    Without drift it is zero, as each edge by itself leaves an even density alone.
    """
    ones = np.ones(len(sizes))
    flows = sp.csr_matrix(sp.diags(sizes) @ rates)
    net_flows = abs(flows - flows.T) @ ones / 2
    if net_flows.sum() < _NEGLIGIBLE_DRIFT * flows.sum():
        return 0.0
    net_rates = net_flows / np.where(sizes > 0, sizes, 1)
    leaving = rates @ ones
    local_ripples = net_rates * leaving
    return _RIPPLE * math.sqrt(np.average(local_ripples**2, weights=sizes))


@inlined
def _larger(a: float, b: float) -> float:
    """Return the larger number. Unlike `max`, this takes no care of NaN, and so is one vector instruction."""
    return a if a > b else b


@inlined
def _smaller(a: float, b: float) -> float:
    """Return the smaller number, as `_larger` returns the larger."""
    return a if a < b else b


@inlined
def _centre(mean: float, left_count: float, right_count: float) -> float:
    """Return the whole number nearest to `mean` from which one more molecule could still move either way."""
    one = float32(1)
    if abs(mean) > float32(_RARE_MEAN):
        nearest = _larger(np.rint(mean), one - right_count)
        return _smaller(nearest, left_count - one)
    return float32(0)


@inlined
def _fill_moments(rightward: np.ndarray, leftward: np.ndarray, time: float, scratch: np.ndarray) -> None:
    """For each edge, fill in the mean and variance of the net number, and the number that its outcomes centre on."""
    one = float32(1)
    left_counts = scratch[_LEFT_COUNTS]
    right_counts = scratch[_RIGHT_COUNTS]
    means = scratch[_MEANS]
    variances = scratch[_VARIANCES]
    centres = scratch[_CENTRES]
    for e in range(uint64(len(rightward))):
        closing = (rightward[e] + leftward[e]) * time
        # Damp as the trapezoidal rule does, but never go past full mixing.
        damped_time = time / _larger(one + float32(0.5) * closing, closing)
        rightward_chance = rightward[e] * damped_time
        leftward_chance = leftward[e] * damped_time
        going_right = left_counts[e] * rightward_chance
        going_left = right_counts[e] * leftward_chance
        mean = going_right - going_left
        centre = _centre(mean, left_counts[e], right_counts[e])
        means[e] = mean
        variances[e] = going_right * (one - rightward_chance) + going_left * (one - leftward_chance)
        centres[e] = centre


@inlined
def _one_of_three(centre: float, offset: float, mean_square: float, bits: int) -> float:
    """Return `centre` or a neighbour of it, so that the difference has the mean `offset` and this mean square."""
    zero = float32(0)
    one = float32(1)
    two = float32(2)
    # A fraction is finest near 0, so the two rare outcomes read the same bits from opposite ends.
    goes_up = two * single_fraction(bits) < mean_square + offset
    goes_down = two * single_fraction(~bits) < mean_square - offset
    up = one if goes_up else zero
    down = one if goes_down else zero
    return centre + up - down


@inlined
def _one_of_many(mean: float, variance: float, bits: int) -> float:
    """Return a uniform variate that is rounded at random, and then has this mean and variance."""
    # A uniform variate has the variance width^2 / 12, and the rounding adds a sixth.
    width = np.sqrt(_larger(float32(12) * variance - float32(2), float32(0)))
    unrounded = mean + width * (single_fraction(bits) - float32(0.5))
    # The lowest 14 bits have next to no effect on that, so they decide the rounding.
    lowest_bits = uint32(bits << uint32(18))
    return np.floor(unrounded + single_fraction(lowest_bits))


@inlined
def _net_number(mean: float, variance: float, centre: float, bits: int) -> float:
    """Draw a whole number with this mean and variance, from only three outcomes where that is possible."""
    offset = mean - centre
    mean_square = variance + offset * offset
    # Both are drawn and one is kept, as a branch would stop the loop from vectorising.
    of_three = _one_of_three(centre, offset, mean_square, bits)
    of_many = _one_of_many(mean, variance, bits)
    return of_three if mean_square <= float32(1) else of_many


@inlined
def _draw(rightward: np.ndarray, leftward: np.ndarray, time: float, key: int, scratch: np.ndarray) -> None:
    """From the counts in `scratch`, draw the net number that moves right along each edge.

    There are three loops, because the processor overlaps the turns of a short loop best.
    """
    moved = scratch[_MOVED]
    means = scratch[_MEANS]
    variances = scratch[_VARIANCES]
    centres = scratch[_CENTRES]
    bits = scratch[_BITS].view(np.uint32)
    for e in range(uint64(len(rightward))):
        bits[e] = hash32(key, e)
    _fill_moments(rightward, leftward, time, scratch)
    for e in range(uint64(len(rightward))):
        moved[e] = _net_number(means[e], variances[e], centres[e], bits[e])


@inlined
def _exchange_batch(
    edges: Edges, batch: Unsigned, counts: np.ndarray, time: float, key: int, scratch: np.ndarray
) -> None:
    """Gather the counts at both ends of each edge of a batch, draw the net numbers, and move them."""
    start = edges.batches[batch]
    end = edges.batches[batch + 1]
    left = edges.left[start:end]
    right = edges.right[start:end]
    left_counts = scratch[_LEFT_COUNTS]
    right_counts = scratch[_RIGHT_COUNTS]
    for e in range(end - start):
        left_counts[e] = counts[left[e]]
        right_counts[e] = counts[right[e]]

    # A vector loop has a slow tail, so draw for whole vectors.
    padded = (end - start + uint64(LANES - 1)) // uint64(LANES) * uint64(LANES)
    rightward = edges.rightward[start:][:padded]
    leftward = edges.leftward[start:][:padded]
    _draw(rightward, leftward, float32(time), splitmix64(key, batch), scratch)

    drawn = scratch[_MOVED]
    for e in range(end - start):
        left_count = counts[left[e]]
        right_count = counts[right[e]]
        # Neither end gives more than it has.
        moved = _smaller(float64(drawn[e]), left_count)
        moved = _larger(moved, -right_count)
        counts[left[e]] = left_count - moved
        counts[right[e]] = right_count + moved


@subroutine
def exchange(
    edges: Edges, group: int, backwards: bool, counts: np.ndarray, time: float, key: int, scratch: np.ndarray
) -> None:
    """Move molecules of one pool along every edge of one group.

    Args:
        group: An index into `edges.first_batches`.
        backwards: Whether to take the batches from last to first.
        counts: (subvolumes,): the counts of the pool, which are changed in place.
        time: The seconds that the pass stands for, times the speed of the pool.
    """
    first = edges.first_batches[group]
    end = edges.first_batches[group + 1]
    for i in range(end - first):
        batch = end - 1 - i if backwards else first + i
        _exchange_batch(edges, batch, counts, time, key, scratch)
