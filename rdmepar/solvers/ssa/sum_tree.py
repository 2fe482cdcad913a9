"""The general kernel of `ssa`: Gillespie's direct method over all channels, with their rates in a tree of sums."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.alias import JumpTable, destination
from rdmepar.kernels.jit import Unsigned, inlined, kernel
from rdmepar.kernels.random import exponential, next_bits, uniform
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network

_BRANCHES = np.uint64(8)  # a node's children fill one cache line


class Counts(NamedTuple):
    progress: np.ndarray
    network: Network
    jumps: JumpTable
    random: np.ndarray
    scales: np.ndarray  # by channel: jumps, then reactions, for each subvolume
    tree: np.ndarray  # node n's children are 8 (n - 6) and on; the root is node 7
    next_time: np.ndarray  # and its carry
    steps_left: np.ndarray
    counts: np.ndarray
    totals: np.ndarray
    held: np.ndarray
    pools: Unsigned
    width: Unsigned
    first_leaf: Unsigned


def tree_shape(channels: int) -> tuple[int, int]:
    """Where the leaves start, and the size of the tree."""
    first = 8
    while 8 * (first - 6) - first < channels:
        first = 8 * (first - 6)
    return first, first + -(-channels // 8) * 8


@inlined
def _sum_of_children(tree: np.ndarray, first: int) -> float:
    """Summed afresh each time, so that no rounding error builds up however far apart the rates are."""
    c = tree[first : first + _BRANCHES]
    return ((c[0] + c[1]) + (c[2] + c[3])) + ((c[4] + c[5]) + (c[6] + c[7]))


@inlined
def _resum_above(tree: np.ndarray, node: int) -> None:
    while node >= _BRANCHES:
        group = node // _BRANCHES
        node = group + uint64(6)
        tree[node] = _sum_of_children(tree, group * _BRANCHES)


@inlined
def _set_rate(s: Counts, v: int, j: int, last: int) -> int:
    """Sums are brought up to date once the changes move on to another group of leaves. Gives the leaf."""
    progress = s.progress[0]
    c = v * s.width + j
    base = v * s.pools
    leaf = s.first_leaf + c
    if leaf // _BRANCHES != last // _BRANCHES:
        _resum_above(s.tree, last)
    if j < s.pools:
        s.tree[leaf] = s.scales[c] * s.counts[base + j]
    else:
        until = progress.horizon
        s.tree[leaf] = chemistry.propensity(s.network, j - s.pools, v, s.counts, base, 1, s.scales[c], until, progress)
    return leaf


@inlined
def _after_change(s: Counts, v: int, pool: int, last: int) -> int:
    if s.scales[v * s.width + pool] > 0:
        last = _set_rate(s, v, pool, last)
    for i in range(s.network.dependents_at[pool, 0], s.network.dependents_at[pool, 2]):
        last = _set_rate(s, v, s.pools + s.network.dependents[i], last)
    return last


@inlined
def _pick(s: Counts) -> int:
    """A leaf, in proportion to its rate. Rounding may lead to an empty one, which is then no event."""
    target = uniform(next_bits(s.random, 0)) * s.tree[7]
    node = uint64(7)
    while node < s.first_leaf:
        first = _BRANCHES * (node - uint64(6))
        if first >= len(s.tree):
            return uint64(0)
        running = 0.0
        before = 0.0
        node = first
        for child in range(7):
            running += s.tree[first + uint64(child)]
            is_past = running <= target
            before = running if is_past else before
            node += uint64(is_past)
        target -= before
    return node


@inlined
def _fire(s: Counts, leaf: int) -> None:
    progress = s.progress[0]
    c = leaf - s.first_leaf
    v = c // s.width
    j = c % s.width
    last = uint64(0)
    if j < s.pools:
        w = destination(s.jumps, v, j, next_bits(s.random, 0))
        s.counts[v * s.pools + j] -= 1
        s.counts[w * s.pools + j] += 1
        last = _after_change(s, w, j, _after_change(s, v, j, last))
        chemistry.watch_jump(s.network, j, v, w, s.totals, s.held, progress)
    else:
        r = j - s.pools
        base = v * s.pools
        reaction = s.network.reactions[r]
        if reaction.timed:
            rate = chemistry.propensity(s.network, r, v, s.counts, base, 1, s.scales[c], 0.0, progress)
            accepted = uniform(next_bits(s.random, 0)) * s.tree[leaf] < rate
            chemistry.note_candidate(progress, accepted)
            if not accepted:
                return
        chemistry.fire(s.network, r, v, s.counts, base, 1, progress)
        for i in range(reaction.changes, reaction.changes_end):
            last = _after_change(s, v, s.network.terms[i].pool, last)
        chemistry.watch_conditions(s.network, r, v, s.totals, s.held, progress)
    _resum_above(s.tree, last)
    progress.firings += 1


@inlined
def _wait(s: Counts) -> float:
    return exponential(next_bits(s.random, 0)) / s.tree[7] if s.tree[7] > 0 else math.inf


@kernel
def advance(s: Counts, until: float, is_new: bool) -> None:
    progress = s.progress[0]
    if is_new:
        last = uint64(0)
        for c in range(uint64(len(s.scales))):
            last = _set_rate(s, c // s.width, c % s.width, last)
        _resum_above(s.tree, last)
        s.next_time[0] = progress.time + _wait(s)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != chemistry.RUNNING:
            return
        if s.next_time[0] > until:
            progress.time = until
            progress.status = chemistry.REACHED
            return
        progress.time = s.next_time[0]
        leaf = _pick(s)
        if leaf and s.tree[leaf] > 0:
            _fire(s, leaf)
        s.next_time[0], s.next_time[1] = chemistry.add_wait(s.next_time[0], s.next_time[1], _wait(s))
        s.steps_left[0] -= 1
        if s.steps_left[0] <= 0 and progress.status == chemistry.RUNNING:
            progress.status = chemistry.REPLAN
