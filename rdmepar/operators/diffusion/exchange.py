"""Diffusion of an abundant species. Each edge in turn moves a net number of molecules between its ends.

That number has the mean and the variance of the two binomials, however few the molecules are. Edges of one colour share
no subvolume, so they trade in one vector loop.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import float32, float64, uint32, uint64

from rdmepar.kernels.intrinsics import hash32
from rdmepar.kernels.jit import Unsigned, inlined, kernel, subroutine
from rdmepar.kernels.splitmix import single_fraction, splitmix64
from rdmepar.operators.subdomains import Blocks

BATCH = 512
LANES = 8
_RARE = 1e-3  # a mean below which single precision needs the outcomes centred on zero
# A sweep slows diffusion by up to 0.23 s j, if it closes the share s of an edge's gap, and a molecule makes j jumps.
_SLOWING = 0.23
_MEAN_ERROR = 0.012
_LOCAL_ERROR = 0.02
_SMOOTHINGS = 16
# Under drift, sweeps of the time s leave a ripple of up to this times s^2, the net jump rate and the whole jump rate.
# It is set so that the ripple on a ring is what `layout` allows.
_RIPPLE = 0.45


class Edges(NamedTuple):
    """By lattice, phase, group and colour."""

    left: np.ndarray
    right: np.ndarray
    there: np.ndarray  # the rate from left to right
    back: np.ndarray
    batches: np.ndarray  # where each starts; its edges have one colour
    first_batches: np.ndarray  # for each lattice, phase and block


@kernel
def _colour(left: np.ndarray, right: np.ndarray, groups: np.ndarray, used: np.ndarray, colours: np.ndarray) -> None:
    """`used` has each subvolume's last group, and its colours there. Past 62, each edge has one of its own."""
    spare = 62
    for e in range(len(left)):
        for v in (left[e], right[e]):
            if used[v, 0] != groups[e]:
                used[v, 0] = groups[e]
                used[v, 1] = 0
        taken = used[left[e], 1] | used[right[e], 1]
        colour = 0
        while colour < 62 and taken >> colour & 1:
            colour += 1
        used[left[e], 1] |= 1 << colour
        used[right[e], 1] |= 1 << colour
        spare += colour == 62
        colours[e] = spare if colour == 62 else colour


def make_scratch() -> np.ndarray:
    return np.zeros((6, BATCH + 2 * LANES), np.float32)


def make_edges(lattices: list[sp.csr_matrix], blocks: Blocks) -> Edges:
    (phases, subvolumes) = blocks.groups.shape
    count = len(blocks.starts) - 1
    parts = [np.zeros((5, 0))]
    for index, rates in enumerate(lattices):
        left, right = sp.triu(rates + rates.T).nonzero()
        phase = (blocks.groups[:, left] == blocks.groups[:, right]).argmax(axis=0)
        groups = (index * phases + phase) * count + blocks.groups[phase, left]
        both_ways = (np.asarray(rates[ends]).ravel() for ends in ((left, right), (right, left)))
        # In the order of a regular mesh, colours would line up, and their errors add.
        shuffled = groups << 32 | (np.arange(len(left)) * 0x9E3779B1 & 2**32 - 1)
        parts.append(np.array([left, right, groups, *both_ways])[:, np.argsort(shuffled)])
    table = np.hstack(parts)
    left, right, groups = table[:3].astype(np.int64)
    colours = np.zeros(len(left), np.int64)
    _colour(left, right, groups, np.full((subvolumes, 2), -1), colours)
    classes = groups * (colours.max(initial=0) + 1) + colours
    order = np.argsort(classes, kind="stable")
    classes = classes[order]
    batches = np.flatnonzero((np.arange(len(order)) - np.searchsorted(classes, classes)) % BATCH == 0)
    return Edges(
        left[order].astype(np.uint32),
        right[order].astype(np.uint32),
        np.pad(table[3, order], (0, LANES)).astype(np.float32),
        np.pad(table[4, order], (0, LANES)).astype(np.float32),
        np.append(batches, len(order)).astype(np.uint64),
        np.searchsorted(groups[batches], np.arange(len(lattices) * phases * count + 1)),
    )


def longest_sweep(rates: sp.csr_matrix, sizes: np.ndarray) -> float:
    """The time that one sweep may stand for: on the whole, and in the finest part, which may be a neck."""
    leaving = rates @ np.ones(len(sizes))
    flows = sp.csr_matrix(sp.diags(sizes) @ rates)
    closing = sp.csr_matrix(flows.multiply(rates + rates.T))
    errors = _SLOWING * (leaving * (closing @ np.ones(len(sizes))) + closing @ leaving) / 2
    scale = np.where(leaving > 0, leaving, 1)
    local = errors / np.where(leaving > 0, sizes * leaving, 1)
    mean = local @ sizes / sizes.sum()
    for _ in range(_SMOOTHINGS):
        local = (local + rates @ local / scale) / 2
    return math.sqrt(min(_MEAN_ERROR / mean, _LOCAL_ERROR / local.max()))


def ripple(rates: sp.csr_matrix, sizes: np.ndarray) -> float:
    """The share by which a sweep there and back makes an even density uneven, over the square of a sweep's time.

    Without drift it is zero, as each edge by itself leaves an even density alone.
    """
    flows = sp.csr_matrix(sp.diags(sizes) @ rates)
    net = abs(flows - flows.T) @ np.ones(len(sizes)) / 2
    if net.sum() < 1e-9 * flows.sum():
        return 0.0
    local = net / np.where(sizes > 0, sizes, 1) * (rates @ np.ones(len(sizes)))
    return _RIPPLE * math.sqrt(np.average(local**2, weights=sizes))


@inlined
def _moments(there: np.ndarray, back: np.ndarray, time: float, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Of the net number, and the whole number that its outcomes centre on."""
    one = float32(1)
    (means, variances, centres) = (out[0], out[1], out[2])
    for e in range(uint64(len(there))):
        closing = (there[e] + back[e]) * time
        damped = time / _most(one + float32(0.5) * closing, closing)  # trapezoidal, but never past full mixing
        a = there[e] * damped
        b = back[e] * damped
        mean = x[e] * a - y[e] * b
        means[e] = mean
        variances[e] = x[e] * a * (one - a) + y[e] * b * (one - b)
        centres[e] = -_most(-_most(np.rint(mean), one - y[e]), one - x[e]) if abs(mean) > float32(_RARE) else float32(0)


@inlined
def _most(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _net_number(mean: float, variance: float, centre: float, bits: int) -> float:
    """One of three whole numbers where that can have these moments; else a uniform variate, rounded at random."""
    zero = float32(0)
    one = float32(1)
    two = float32(2)
    off = mean - centre
    square = variance + off * off
    u = single_fraction(bits)
    other_end = single_fraction(~bits)
    of_three = centre + (one if two * u < square + off else zero) - (one if two * other_end < square - off else zero)
    width = np.sqrt(_most(float32(12) * variance - two, zero))  # the rounding adds a sixth back
    of_many = np.floor(mean + width * (u - float32(0.5)) + single_fraction(uint32(bits << uint32(18))))
    return of_three if square <= one else of_many


@subroutine
def _draw(there: np.ndarray, back: np.ndarray, time: float, key: int, scratch: np.ndarray) -> None:
    """From the counts in the first two rows, to the numbers that move in the first. Short loops overlap best."""
    moved = scratch[0]
    means = scratch[2]
    variances = scratch[3]
    centres = scratch[4]
    bits = scratch[5].view(np.uint32)
    for e in range(uint64(len(there))):
        bits[e] = hash32(key, e)
    _moments(there, back, time, scratch[0], scratch[1], scratch[2:])
    for e in range(uint64(len(there))):
        moved[e] = _net_number(means[e], variances[e], centres[e], bits[e])


@subroutine
def trade(
    edges: Edges, group: int, backwards: bool, counts: np.ndarray, time: float, key: int, scratch: np.ndarray
) -> None:
    first = edges.first_batches[group]
    last = edges.first_batches[group + 1]
    x = scratch[0]
    y = scratch[1]
    for turn in range(last - first):
        batch: Unsigned = last - 1 - turn if backwards else first + turn
        start = edges.batches[batch]
        end = edges.batches[batch + 1]
        left = edges.left[start:end]
        right = edges.right[start:end]
        for e in range(end - start):
            x[e] = counts[left[e]]
            y[e] = counts[right[e]]
        padded = (end - start + uint64(LANES - 1)) // uint64(LANES) * uint64(LANES)  # a vector loop has a slow tail
        _draw(edges.there[start:][:padded], edges.back[start:][:padded], float32(time), splitmix64(key, batch), scratch)
        for e in range(end - start):
            here = counts[left[e]]
            there = counts[right[e]]
            moved = float64(x[e])
            moved = _most(moved if moved < here else here, -there)
            counts[left[e]] = here - moved
            counts[right[e]] = there + moved
