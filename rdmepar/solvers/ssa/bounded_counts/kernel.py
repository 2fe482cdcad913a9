"""The tables never change, so a whole batch can be worked out and fetched before any of it is tried."""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from rdmepar.kernels.alias import outcome
from rdmepar.kernels.intrinsics import multiply_wide, prefetch, select
from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.random import uniform
from rdmepar.solvers.ssa import candidates
from rdmepar.solvers.ssa.candidates import LEAD, SIZE, time_of
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.chemistry import REACHED, REPLAN, RUNNING
from rdmepar.system.network import Network

SLOT = np.dtype([("count", np.float64), ("cap", np.float64), ("row", np.uint32), ("length", np.uint32)])
_STRIDE = SLOT.itemsize // 8


class Bounded(NamedTuple):
    progress: np.ndarray
    network: Network
    random: np.ndarray
    batch: np.ndarray
    batches_left: np.ndarray
    channels: np.ndarray  # an alias row: a slot, for its jumps; or -1 less a place in `scales`, for a reaction
    slots: np.ndarray  # and one more, with no molecules and no jumps
    counts: np.ndarray  # those of the slots, _STRIDE apart
    destinations: np.ndarray
    scales: np.ndarray  # (subvolumes, reactions)
    bounds: np.ndarray  # likewise
    totals: np.ndarray
    held: np.ndarray
    pools: int
    reads_time: bool


@inlined
def _work_out(s: Bounded, batch: Any) -> None:
    """Each loop asks for the memory that the next one reads."""
    for i in range(uint64(SIZE)):
        batch.entries[i], batch.remainders[i] = multiply_wide(batch.place_bits[i + uint64(LEAD)], len(s.channels))
        prefetch(s.channels, batch.entries[i])
    for i in range(uint64(SIZE)):
        channel = int64(outcome(s.channels[batch.entries[i]], batch.remainders[i]))
        batch.places[i] = uint32(~channel)
        batch.origins[i] = select(channel < 0, len(s.slots) - 1, channel)
        prefetch(s.slots, batch.origins[i])
    for i in range(uint64(SIZE)):
        slot = s.slots[batch.origins[i]]
        column, batch.remainders[i] = multiply_wide(batch.jump_bits[i + uint64(LEAD)], slot.length)
        batch.entries[i] = slot.row + column
        prefetch(s.destinations, batch.entries[i])
    for i in range(uint64(SIZE)):
        offset = outcome(s.destinations[batch.entries[i]], batch.remainders[i])
        batch.arrivals[i] = uint32(int64(batch.origins[i]) + offset * s.pools)
        prefetch(s.slots, batch.arrivals[i])


@subroutine
def _try_reaction(s: Bounded, i: int, share: float) -> None:
    progress = s.progress[0]
    batch = s.batch[0]
    v, r = divmod(uint64(batch.places[i]), uint64(s.scales.shape[1]))
    reaction = s.network.reactions[r]
    first = v * uint64(s.pools)
    if s.reads_time or reaction.code_end:
        progress.time = time_of(batch, i)
    base = first * uint64(_STRIDE)
    if share * s.bounds[v, r] < chemistry.propensity(
        s.network, r, v, s.counts, base, _STRIDE, s.scales[v, r], 0.0, progress
    ):
        chemistry.fire(s.network, r, v, s.counts, base, _STRIDE, progress)
        progress.firings += 1
        for change in s.network.terms[reaction.changes : reaction.changes_end]:
            if s.slots[first + change.pool].count > s.slots[first + change.pool].cap:
                progress.status = progress.status or REPLAN
        chemistry.watch_conditions(s.network, r, v, s.totals, s.held, progress)


@inlined
def _run_batch(s: Bounded, first: int, last: int) -> int:
    """Gives where it stopped: at `last`, or after a candidate that needs Python."""
    progress = s.progress[0]
    batch = s.batch[0]
    jumps = 0
    i = first
    while i < last and progress.status == RUNNING:
        share = uniform(batch.stale_bits[i + uint64(LEAD)])
        if batch.origins[i] == len(s.slots) - 1:
            _try_reaction(s, i, share)
        else:
            here = s.slots[batch.origins[i]]
            there = s.slots[batch.arrivals[i]]
            moves = int64(share * here.cap < here.count)
            here.count -= moves
            there.count += moves
            jumps += moves
            if there.count > there.cap:
                progress.status = REPLAN
        i += uint64(1)
    progress.firings += jumps
    return i


@kernel
def advance(s: Bounded, until: float) -> None:
    progress = s.progress[0]
    batch = s.batch[0]
    for _ in range(4 * chemistry.STEPS_PER_CALL // SIZE):
        if batch.read == SIZE:
            progress.time = batch.end
            if s.batches_left[0] <= 0:
                progress.status = REPLAN
                return
            s.batches_left[0] -= 1
            candidates.next_batch(batch, s.random)
            _work_out(s, batch)
        batch.read = _run_batch(s, uint64(batch.read), uint64(candidates.due_by(batch, until)))
        if progress.status != RUNNING:
            progress.time = time_of(batch, batch.read - 1)
            return
        if batch.end > until:
            progress.time = until
            progress.status = REACHED
            return
