"""The general kernel of `ssa` is Gillespie's direct method over all channels, with their rates in a tree of sums.

A subvolume's channels are its jumps, one to a pool, and then its reactions. Each channel is a leaf of the tree.

The tree lies in one array, with the root at index 7 and the eight children of node n from index 8 (n - 6) on. So each
group of siblings starts at a multiple of eight.

The sums above a changed leaf are put off until the changes move on to another group. Functions that change leaves
therefore take and return `pending`, the last leaf whose sums are still out of date.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.alias import JumpTable, destination
from rdmepar.kernels.jit import Unsigned, inlined, kernel
from rdmepar.kernels.random import exponential, next_bits, uniform
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.conditions import watch_jump, watch_reaction
from rdmepar.system.network import END_OF_DEPENDENTS, FIRST_DEPENDENT, Network

# A node has this many children, since eight doubles fill one cache line of 64 bytes.
BRANCHES = 8
# The root lies just before the first whole group of siblings.
_ROOT = BRANCHES - 1
# The children of node n are group n - _GROUP_OFFSET, so those of the root are group 1.
_GROUP_OFFSET = _ROOT - 1
# This index lies before the root, and stands for no leaf.
_NO_LEAF = 0


class Counts(NamedTuple):
    """The kernel reads and changes this state."""

    progress: np.ndarray
    network: Network
    jumps: JumpTable
    random: np.ndarray  # (4, 1): one generator
    scales: np.ndarray  # (channels,): the jump rate of one molecule, or a reaction's coefficient
    tree: np.ndarray  # 1/s
    sums_before: np.ndarray  # (BRANCHES,): working space for the sum of the siblings before each child
    next_time: np.ndarray  # the time of the next event, and its carry
    steps_left: np.ndarray  # (1,): events until the epoch ends
    counts: np.ndarray  # (subvolumes * pools,)
    totals: np.ndarray  # that events' conditions read
    held: np.ndarray  # whether each of those conditions holds
    pools: Unsigned  # to a subvolume
    width: Unsigned  # channels to a subvolume
    first_leaf: Unsigned


def tree_shape(channels: int) -> tuple[int, int]:
    """Return where the leaves start, and the size of the tree."""
    first_leaf = _ROOT + 1
    level_size = BRANCHES
    while level_size < channels:
        first_leaf += level_size
        level_size *= BRANCHES
    groups = math.ceil(channels / BRANCHES)
    return first_leaf, first_leaf + groups * BRANCHES


@inlined
def _group_of(node: int) -> int:
    return node // uint64(BRANCHES)


@inlined
def _first_child(node: int) -> int:
    return uint64(BRANCHES) * (node - uint64(_GROUP_OFFSET))


@inlined
def _sum_of_four(tree: np.ndarray, first: int) -> float:
    """A slice would be checked against the ends of the tree, which costs more than the sum."""
    return (tree[first] + tree[first + uint64(1)]) + (tree[first + uint64(2)] + tree[first + uint64(3)])


@inlined
def _sum_of_group(tree: np.ndarray, group: int) -> float:
    """Sum eight siblings afresh, so that no rounding error builds up however far apart the rates are."""
    first = group * uint64(BRANCHES)
    return _sum_of_four(tree, first) + _sum_of_four(tree, first + uint64(4))


@inlined
def _resum_above(tree: np.ndarray, node: int) -> None:
    """Bring every sum from the node's parent to the root up to date."""
    while node > uint64(_ROOT):
        group = _group_of(node)
        node = group + uint64(_GROUP_OFFSET)
        tree[node] = _sum_of_group(tree, group)


@inlined
def _propensity(state: Counts, v: int, r: int, scale: float, until: float) -> float:
    """Return the rate of a reaction. If it changes with time, return a bound that holds up to `until`."""
    return chemistry.propensity(state.network, r, v, state.counts, v * state.pools, 1, scale, until, state.progress[0])


@inlined
def _set_rate(state: Counts, v: int, j: int, pending: int) -> int:
    """Work out the rate of channel j of subvolume v. Return its leaf, which is then the pending one."""
    channel = v * state.width + j
    leaf = state.first_leaf + channel
    if _group_of(leaf) != _group_of(pending):
        _resum_above(state.tree, pending)
    scale = state.scales[channel]
    if j < state.pools:
        state.tree[leaf] = scale * state.counts[v * state.pools + j]
    else:
        state.tree[leaf] = _propensity(state, v, j - state.pools, scale, state.progress[0].horizon)
    return leaf


@inlined
def _set_all_rates(state: Counts) -> None:
    pending = uint64(_NO_LEAF)
    for channel in range(uint64(len(state.scales))):
        pending = _set_rate(state, channel // state.width, channel % state.width, pending)
    _resum_above(state.tree, pending)


@inlined
def _after_change(state: Counts, v: int, pool: int, pending: int) -> int:
    """Work out the rates that read a count which has changed. Return the pending leaf."""
    network = state.network
    if state.scales[v * state.width + pool] > 0:
        pending = _set_rate(state, v, pool, pending)
    for i in range(network.dependents_at[pool, FIRST_DEPENDENT], network.dependents_at[pool, END_OF_DEPENDENTS]):
        pending = _set_rate(state, v, state.pools + network.dependents[i], pending)
    return pending


@inlined
def _pick(state: Counts) -> int:
    """Pick a leaf in proportion to its rate. Rounding may lead to an empty leaf or to none, which is then no event."""
    target = uniform(next_bits(state.random, 0)) * state.tree[_ROOT]
    node = uint64(_ROOT)
    while node < state.first_leaf:
        first = _first_child(node)
        if first >= len(state.tree):
            return uint64(_NO_LEAF)
        running = 0.0
        passed = uint64(0)
        # Count the children that the target lies past. The processor could not predict a branch here.
        for child in range(BRANCHES - 1):
            running += state.tree[first + uint64(child)]
            state.sums_before[child + 1] = running
            passed += uint64(running <= target)
        target -= state.sums_before[passed]
        node = first + passed
    return node


@inlined
def _jump(state: Counts, v: int, pool: int) -> int:
    """Move one molecule from subvolume v to a neighbour. Return the pending leaf."""
    w = destination(state.jumps, v, pool, next_bits(state.random, 0))
    state.counts[v * state.pools + pool] -= 1
    state.counts[w * state.pools + pool] += 1
    pending = _after_change(state, v, pool, uint64(_NO_LEAF))
    pending = _after_change(state, w, pool, pending)
    watch_jump(state.network, pool, v, w, state.totals, state.held, state.progress[0])
    return pending


@inlined
def _react(state: Counts, v: int, r: int) -> int:
    """Fire reaction r in subvolume v. Return the pending leaf."""
    progress = state.progress[0]
    reaction = state.network.reactions[r]
    chemistry.fire(state.network, r, v, state.counts, v * state.pools, 1, progress)
    pending = uint64(_NO_LEAF)
    for i in range(reaction.changes, reaction.changes_end):
        pending = _after_change(state, v, state.network.terms[i].pool, pending)
    watch_reaction(state.network, r, v, state.totals, state.held, progress)
    return pending


@inlined
def _survives_thinning(state: Counts, v: int, r: int, leaf: int) -> bool:
    """Accept a reaction whose rate changes with time, with the chance of its rate over the bound in its leaf."""
    rate = _propensity(state, v, r, state.scales[leaf - state.first_leaf], 0.0)
    accepted = uniform(next_bits(state.random, 0)) * state.tree[leaf] < rate
    chemistry.note_candidate(state.progress[0], accepted)
    return accepted


@inlined
def _fire(state: Counts, leaf: int) -> None:
    """Fire the channel of a leaf, and bring the tree up to date."""
    channel = leaf - state.first_leaf
    v = channel // state.width
    j = channel % state.width
    if j < state.pools:
        pending = _jump(state, v, j)
    else:
        r = j - state.pools
        if state.network.reactions[r].timed and not _survives_thinning(state, v, r, leaf):
            return
        pending = _react(state, v, r)
    _resum_above(state.tree, pending)
    state.progress[0].firings += 1


@inlined
def _draw_wait(state: Counts) -> float:
    total = state.tree[_ROOT]
    if total > 0:
        return exponential(next_bits(state.random, 0)) / total
    return math.inf


@kernel
def advance(state: Counts, until: float, is_new: bool) -> None:
    """Fire events up to the time `until`, or until Python is needed. If the state `is_new`, first fill its tree."""
    progress = state.progress[0]
    next_time = state.next_time
    if is_new:
        _set_all_rates(state)
        next_time[0] = progress.time + _draw_wait(state)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != chemistry.RUNNING:
            return
        if next_time[0] > until:
            progress.time = until
            progress.status = chemistry.REACHED
            return
        progress.time = next_time[0]
        leaf = _pick(state)
        if leaf != uint64(_NO_LEAF) and state.tree[leaf] > 0:
            _fire(state, leaf)
        next_time[0], next_time[1] = chemistry.add_wait(next_time[0], next_time[1], _draw_wait(state))
        state.steps_left[0] -= 1
        if state.steps_left[0] <= 0 and progress.status == chemistry.RUNNING:
            progress.status = chemistry.REPLAN
