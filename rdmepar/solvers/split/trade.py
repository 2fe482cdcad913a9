"""Diffusion of an abundant species. Each edge in turn moves a net number of molecules between its ends.

That number has the mean and the variance of the two binomials, however few the molecules are. Edges of one colour share
no subvolume, so they trade in one vector loop.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.jit import Unsigned, kernel, step, subroutine
from rdmepar.solvers.split.blocks import Blocks
from rdmepar.solvers.split.draws import fraction, word

BATCH = 512
# A sweep slows diffusion by up to 0.23 s j, for s the share of an edge's gap that it closes and j the jumps of a molecule.
_SLOWING, _MEAN_ERROR, _LOCAL_ERROR = 0.23, 0.01, 0.04
_SMOOTHINGS = 4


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
    """`used` has, for each subvolume, the last group that came by, and its colours there. Past 62 they just count up."""
    spare = 62
    for e in range(len(left)):
        for v in (left[e], right[e]):
            if used[v, 0] != groups[e]:
                used[v, 0], used[v, 1] = groups[e], 0
        taken, colour = used[left[e], 1] | used[right[e], 1], 0
        while colour < 62 and taken >> colour & 1:
            colour += 1
        used[left[e], 1] |= 1 << colour
        used[right[e], 1] |= 1 << colour
        spare += colour == 62
        colours[e] = spare if colour == 62 else colour


def make_edges(lattices: list[sp.csr_matrix], blocks: Blocks) -> Edges:
    (phases, subvolumes), count = blocks.groups.shape, len(blocks.starts) - 1
    parts = [np.zeros((5, 0))]
    for index, rates in enumerate(lattices):
        left, right = sp.triu(rates + rates.T).nonzero()
        phase = (blocks.groups[:, left] == blocks.groups[:, right]).argmax(axis=0)
        groups = (index * phases + phase) * count + blocks.groups[phase, left]
        both_ways = (np.asarray(rates[ends]).ravel() for ends in ((left, right), (right, left)))
        parts.append(np.array([left, right, groups, *both_ways])[:, np.argsort(groups, kind="stable")])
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
        table[3, order],
        table[4, order],
        np.append(batches, len(order)).astype(np.uint64),
        np.searchsorted(groups[batches], np.arange(len(lattices) * phases * count + 1)),
    )


def longest_sweep(rates: sp.csr_matrix, sizes: np.ndarray) -> float:
    """The time that one sweep may stand for: on the whole, and in the finest part, which may be a neck."""
    leaving, flows = rates @ np.ones(len(sizes)), sp.csr_matrix(sp.diags(sizes) @ rates)
    closing = sp.csr_matrix(flows.multiply(rates + rates.T))
    errors = _SLOWING * (leaving * (closing @ np.ones(len(sizes))) + closing @ leaving) / 2
    scale = np.where(leaving > 0, leaving, 1)
    local = errors / np.where(leaving > 0, sizes * leaving, 1)
    mean = local @ sizes / sizes.sum()
    for _ in range(_SMOOTHINGS):
        local = (local + rates @ local / scale) / 2
    return math.sqrt(min(_MEAN_ERROR / mean, _LOCAL_ERROR / local.max()))


@step
def _net_number(x: float, y: float, a: float, b: float, bits: int) -> float:
    """From x molecules that cross with the chance a, and y that cross back with the chance b."""
    mean, variance = x * a - y * b, x * a * (1 - a) + y * b * (1 - b)
    u = fraction(bits)
    centre = min(max(np.rint(mean), 1 - y), x - 1)
    off = mean - centre
    square = variance + off * off
    of_three = centre + (1.0 if 2 * u < square + off else 0.0) - (1.0 if 2 - 2 * u < square - off else 0.0)
    width = math.sqrt(max(12 * variance - 2, 0.0))  # rounding at random adds the sixth back
    of_many = np.floor(mean + width * (u - 0.5) + fraction(bits << uint64(40)))
    return min(max(of_three if square <= 1 else of_many, -y), x)


@subroutine
def _draw(there: np.ndarray, back: np.ndarray, time: float, key: int, x: np.ndarray, y: np.ndarray) -> None:
    for e in range(uint64(len(there))):
        closing = (there[e] + back[e]) * time
        damped = time / max(1 + closing / 2, closing)  # the trapezoidal rule, but never past full mixing
        moved = _net_number(x[e], y[e], there[e] * damped, back[e] * damped, word(key, e))
        x[e] -= moved
        y[e] += moved


@subroutine
def trade(
    edges: Edges, group: int, backwards: bool, counts: np.ndarray, time: float, key: int, scratch: np.ndarray
) -> None:
    first, last = edges.first_batches[group], edges.first_batches[group + 1]
    x, y = scratch[0], scratch[1]
    for turn in range(last - first):
        batch: Unsigned = last - 1 - turn if backwards else first + turn
        start, end = edges.batches[batch], edges.batches[batch + 1]
        left, right = edges.left[start:end], edges.right[start:end]
        for e in range(end - start):
            x[e], y[e] = counts[left[e]], counts[right[e]]
        _draw(edges.there[start:end], edges.back[start:end], time, word(key, batch), x, y)
        for e in range(end - start):
            counts[left[e]], counts[right[e]] = x[e], y[e]
