"""These records make up the state of the kernel of `nrm`.

A subvolume's channels are its jumps, one to a pool, and then its reactions. The index c counts over all channels, and
j over those of one subvolume. A channel's level is its propensity over its unit of rate, so the level of a jump is the
count of its pool.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.alias import JumpTable
from rdmepar.kernels.intrinsics import multiply_wide
from rdmepar.kernels.jit import Unsigned, inlined
from rdmepar.solvers.nrm.calendar_queue import Calendar
from rdmepar.system.firing.chemistry import propensity
from rdmepar.system.network import Network

# This record holds all that a point needs to know of its channel, in half a cache line.
CHANNEL = np.dtype(
    [
        ("count", np.float64),  # of the pool, for a jump; for a reaction, its coefficient over its unit
        ("wait", np.float64),  # s; the inverse of its unit, the rate at height 1
        ("covered", np.float64),  # the height up to which every band is armed
        ("armed", np.uint64),  # a bit for each band that has a point in the queue
    ]
)
# The counts of successive channels lie this many doubles apart.
STRIDE = CHANNEL.itemsize // np.dtype(np.float64).itemsize
# This record marks a moment. The label breaks ties between points of one time.
NOW = np.dtype([("time", np.float64), ("label", np.uint64)])


class KernelState(NamedTuple):
    """The kernel reads and changes this state."""

    progress: np.ndarray
    now: np.ndarray  # (1,): the last point dealt with
    network: Network
    jumps: JumpTable
    calendar: Calendar
    channels: np.ndarray  # (subvolumes * width,)
    counts: np.ndarray  # the channels again, as doubles
    totals: np.ndarray  # that events' conditions read
    held: np.ndarray  # whether each of those conditions holds
    key: int  # from the seed
    pools: Unsigned  # to a subvolume
    width: Unsigned  # channels to a subvolume
    reciprocal: Unsigned  # 2^64 / width, rounded up


@inlined
def locate(state: KernelState, c: int) -> tuple[int, int]:
    """Return divmod(c, width): the subvolume v of a channel, and its index j there."""
    if state.width > 1:
        # A product with the reciprocal is faster than a division.
        v, _ = multiply_wide(c, state.reciprocal)
    else:
        v = c
    return v, c - v * state.width


@inlined
def jump_channel(state: KernelState, v: int, pool: int) -> int:
    return v * state.width + pool


@inlined
def reaction_channel(state: KernelState, v: int, r: int) -> int:
    return v * state.width + state.pools + r


@inlined
def base_of(state: KernelState, v: int) -> int:
    """Return where the counts of subvolume v start in `state.counts`."""
    return v * state.width * uint64(STRIDE)


@inlined
def reaction_level(state: KernelState, v: int, r: int, until: float) -> float:
    """Return the level of a reaction. If it changes with time, return a bound that holds up to `until`."""
    scale = state.channels[reaction_channel(state, v, r)].count
    return propensity(state.network, r, v, state.counts, base_of(state, v), STRIDE, scale, until, state.progress[0])
