"""Run the channels' clocks, and fire each channel when its wait has run down.

A subvolume's channels are its jumps, one to a pool, and then its reactions. The index c counts over all channels, and
j over those of one subvolume.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.alias import JumpTable, destination
from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.random import exponential, philox
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.conditions import watch_jump, watch_reaction
from rdmepar.system.network import END_OF_DEPENDENTS, FIRST_DEPENDENT, Network

# This record holds a channel and its clock.
CHANNEL = np.dtype(
    [
        ("scale", np.float64),  # the jump rate of one molecule, or a reaction's coefficient
        ("rate", np.float64),  # 1/s
        ("wait", np.float64),  # of the channel's own unit-rate clock, still to run at `since`
        ("since", np.float64),  # s
        ("due", np.float64),  # s; when it fires, if its rate stays the same
        ("mark", np.uint64),  # random bits for the destination of its next jump
        ("drawn", np.int64),  # waits so far
        ("place", np.int64),  # in the heap
    ]
)


class State(NamedTuple):
    """The kernel reads and changes this state."""

    progress: np.ndarray
    network: Network
    jumps: JumpTable
    key: int  # from the seed and the start time
    channels: np.ndarray  # (subvolumes * width,)
    heap: np.ndarray  # a binary heap of all channels, with the first that is due at its root
    counts: np.ndarray  # (subvolumes * pools,)
    moments: np.ndarray  # likewise: the sum of each change of a count times its time
    totals: np.ndarray  # that events' conditions read
    held: np.ndarray  # whether each of those conditions holds
    pools: int  # to a subvolume
    width: int  # channels to a subvolume


@inlined
def _put(channels: np.ndarray, heap: np.ndarray, c: int, place: int) -> None:
    heap[place] = c
    channels[c].place = place


@inlined
def _sift_up(channels: np.ndarray, heap: np.ndarray, place: int, due: float) -> int:
    """Move a gap in the heap up past every parent that is due later. Return where it ends."""
    while place > 0:
        parent = (place - 1) // 2
        if channels[heap[parent]].due <= due:
            break
        _put(channels, heap, heap[parent], place)
        place = parent
    return place


@inlined
def _sift_down(channels: np.ndarray, heap: np.ndarray, place: int, due: float) -> int:
    """Move a gap in the heap down past every child that is due earlier. Return where it ends."""
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and channels[heap[child + 1]].due < channels[heap[child]].due:
            child += 1
        if channels[heap[child]].due >= due:
            break
        _put(channels, heap, heap[child], place)
        place = child
    return place


@subroutine
def _reposition(channels: np.ndarray, heap: np.ndarray, c: int) -> None:
    """Restore the heap after the time at which channel c is due has changed."""
    due = channels[c].due
    place = _sift_up(channels, heap, channels[c].place, due)
    place = _sift_down(channels, heap, place, due)
    _put(channels, heap, c, place)


@inlined
def _draw_wait(state: State, c: int) -> None:
    """Give channel c the next wait and mark of its own stream."""
    channel = state.channels[c]
    wait_bits, channel.mark = philox(state.key, c, channel.drawn)
    channel.wait = exponential(wait_bits)
    channel.since = state.progress[0].time
    channel.drawn += 1


@inlined
def _rate(state: State, v: int, j: int, scale: float) -> float:
    """Return the rate of channel j of subvolume v. Less than a whole molecule does not jump."""
    base = v * state.pools
    if j >= state.pools:
        r = j - state.pools
        return chemistry.propensity(state.network, r, v, state.counts, base, 1, scale, 0.0, state.progress[0])
    count = state.counts[base + j]
    return scale * count if count >= 1 else 0.0


@inlined
def _reschedule(state: State, v: int, j: int) -> None:
    """Run a channel's clock down to the present at its old rate, and find when it is due at its new rate."""
    progress = state.progress[0]
    now = progress.time
    c = v * state.width + j
    channel = state.channels[c]
    used_up = channel.rate * (now - channel.since)
    channel.wait = max(channel.wait - used_up, 0.0)
    channel.since = now

    channel.rate = _rate(state, v, j, channel.scale)
    if channel.rate * now > chemistry.MOST_WAITS:
        chemistry.report_fault(progress, chemistry.TOO_FAST, j - state.pools, v, channel.rate)
    if channel.rate > 0:
        channel.due = now + channel.wait / channel.rate
    else:
        channel.due = math.inf
    _reposition(state.channels, state.heap, c)


@subroutine
def _after_change(state: State, v: int, pool: int, amount: float) -> None:
    """Note a change of a count for the time average, and reschedule the channels that read the count."""
    network = state.network
    state.moments[v * state.pools + pool] += amount * state.progress[0].time
    _reschedule(state, v, pool)
    for i in range(network.dependents_at[pool, FIRST_DEPENDENT], network.dependents_at[pool, END_OF_DEPENDENTS]):
        _reschedule(state, v, state.pools + network.dependents[i])


@inlined
def _jump(state: State, v: int, pool: int, mark: int) -> None:
    """Move one molecule from subvolume v to the neighbour that the mark picks."""
    w = np.int64(destination(state.jumps, v, pool, mark))
    state.counts[v * state.pools + pool] -= 1.0
    _after_change(state, v, pool, -1.0)
    state.counts[w * state.pools + pool] += 1.0
    _after_change(state, w, pool, 1.0)
    watch_jump(state.network, pool, v, w, state.totals, state.held, state.progress[0])


@inlined
def _react(state: State, v: int, r: int) -> None:
    """Fire reaction r in subvolume v."""
    progress = state.progress[0]
    reaction = state.network.reactions[r]
    chemistry.fire(state.network, r, v, state.counts, v * state.pools, 1, progress)
    for change in state.network.terms[reaction.changes : reaction.changes_end]:
        _after_change(state, v, np.int64(change.pool), change.amount)
    watch_reaction(state.network, r, v, state.totals, state.held, progress)


@inlined
def _fire(state: State, c: int) -> None:
    """Fire channel c, and start its clock again."""
    v, j = divmod(c, state.width)
    mark = state.channels[c].mark
    state.progress[0].firings += 1
    _draw_wait(state, c)
    if j < state.pools:
        _jump(state, v, j, mark)
    else:
        _react(state, v, j - state.pools)
    _reschedule(state, v, j)


@kernel
def advance(state: State, until: float, is_new: bool) -> None:
    """Fire channels up to the time `until`, or until Python is needed. If the state `is_new`, start all clocks."""
    progress = state.progress[0]
    if is_new:
        for c in range(len(state.channels)):
            v, j = divmod(c, state.width)
            _draw_wait(state, c)
            _reschedule(state, v, j)
    for _ in range(chemistry.STEPS_PER_CALL):
        if progress.status != chemistry.RUNNING:
            return
        earliest = state.heap[0]
        due = state.channels[earliest].due
        if due > until:
            progress.time = until
            progress.status = chemistry.REACHED
            return
        progress.time = due
        _fire(state, earliest)
