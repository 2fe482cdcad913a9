"""Draw channels by the bounds on their rates, and accept each by its true rate.

The tables never change, so a whole batch can be worked out and fetched before any of it is tried.

A slot is a pool in a subvolume. A channel is stored as one signed number. For a jump, it is the index of the slot. For
a reaction, it is the complement ~k = -1 - k of its flat index k in `scales`, and so is negative.
"""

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
from rdmepar.system.firing.conditions import watch_reaction
from rdmepar.system.network import Network

# This record holds all that a jump needs to know of a slot.
SLOT = np.dtype(
    [
        ("count", np.float64),
        ("cap", np.float64),
        ("row", np.uint32),  # where its alias row starts in `destinations`
        ("length", np.uint32),  # of that row
    ]
)
# The counts of successive slots lie this many doubles apart.
_STRIDE = SLOT.itemsize // np.dtype(np.float64).itemsize


class Bounded(NamedTuple):
    """The kernel reads and changes this state."""

    progress: np.ndarray
    network: Network
    random: np.ndarray  # (4, SIZE): a generator for each candidate of a batch
    batch: np.ndarray  # (1,)
    batches_left: np.ndarray  # (1,): until the caps are set afresh
    channels: np.ndarray  # one alias row over all channels, weighted by their bounds
    slots: np.ndarray  # (subvolumes * pools + 1,): the last has no molecules and no jumps, and stands for a reaction
    counts: np.ndarray  # those of the slots, _STRIDE apart
    destinations: np.ndarray  # the alias rows of the jumps
    scales: np.ndarray  # (subvolumes, reactions): their coefficients
    bounds: np.ndarray  # (subvolumes, reactions), 1/s
    totals: np.ndarray  # that events' conditions read
    held: np.ndarray  # whether each of those conditions holds
    pools: int  # to a subvolume
    reads_time: bool  # whether every reaction needs its time, for those conditions


@inlined
def _reaction_slot(state: Bounded) -> int:
    """Return the spare slot, which is the origin of every candidate for a reaction."""
    return len(state.slots) - 1


@inlined
def _pick_channel_entries(state: Bounded, batch: Any) -> None:
    """Pick each candidate's entry in the alias row of the channels."""
    for i in range(uint64(SIZE)):
        bits = batch.place_bits[i + uint64(LEAD)]
        batch.entries[i], batch.remainders[i] = multiply_wide(bits, len(state.channels))
        prefetch(state.channels, batch.entries[i])


@inlined
def _find_origins(state: Bounded, batch: Any) -> None:
    """Read each candidate's channel. A jump's slot goes in `origins`, and a reaction's flat index in `places`."""
    for i in range(uint64(SIZE)):
        channel = int64(outcome(state.channels[batch.entries[i]], batch.remainders[i]))
        is_reaction = channel < 0
        batch.places[i] = uint32(~channel)
        batch.origins[i] = select(is_reaction, _reaction_slot(state), channel)
        prefetch(state.slots, batch.origins[i])


@inlined
def _pick_destination_entries(state: Bounded, batch: Any) -> None:
    """Pick each candidate's entry in the alias row of its origin's jumps."""
    for i in range(uint64(SIZE)):
        slot = state.slots[batch.origins[i]]
        bits = batch.jump_bits[i + uint64(LEAD)]
        column, batch.remainders[i] = multiply_wide(bits, slot.length)
        batch.entries[i] = slot.row + column
        prefetch(state.destinations, batch.entries[i])


@inlined
def _find_arrivals(state: Bounded, batch: Any) -> None:
    """Find the slot that each candidate would jump to."""
    for i in range(uint64(SIZE)):
        subvolume_offset = outcome(state.destinations[batch.entries[i]], batch.remainders[i])
        batch.arrivals[i] = uint32(int64(batch.origins[i]) + subvolume_offset * state.pools)
        prefetch(state.slots, batch.arrivals[i])


@inlined
def _work_out(state: Bounded, batch: Any) -> None:
    """Find what each candidate of a new batch would do. Each pass asks for the memory that the next one reads."""
    _pick_channel_entries(state, batch)
    _find_origins(state, batch)
    _pick_destination_entries(state, batch)
    _find_arrivals(state, batch)


@subroutine
def _try_reaction(state: Bounded, i: int, share: float) -> None:
    """Fire the reaction of candidate i if its propensity is more than this share of its bound."""
    progress = state.progress[0]
    batch = state.batch[0]
    network = state.network
    v, r = divmod(uint64(batch.places[i]), uint64(state.scales.shape[1]))
    reaction = network.reactions[r]
    if state.reads_time or reaction.code_end:
        progress.time = time_of(batch, i)
    first_slot = v * uint64(state.pools)
    base = first_slot * uint64(_STRIDE)
    height = share * state.bounds[v, r]
    rate = chemistry.propensity(network, r, v, state.counts, base, _STRIDE, state.scales[v, r], 0.0, progress)
    if height < rate:
        chemistry.fire(network, r, v, state.counts, base, _STRIDE, progress)
        progress.firings += 1
        for change in network.terms[reaction.changes : reaction.changes_end]:
            slot = state.slots[first_slot + change.pool]
            if slot.count > slot.cap and progress.status == RUNNING:
                progress.status = REPLAN
        watch_reaction(network, r, v, state.totals, state.held, progress)


@inlined
def _try_jump(state: Bounded, batch: Any, i: int, share: float) -> int:
    """Move a molecule if the count at the origin is more than this share of its cap. Return how many moved."""
    here = state.slots[batch.origins[i]]
    there = state.slots[batch.arrivals[i]]
    # A rejected jump moves zero molecules, since the processor could not predict a branch.
    moved = int64(share * here.cap < here.count)
    here.count -= moved
    there.count += moved
    if there.count > there.cap:
        state.progress[0].status = REPLAN
    return moved


@inlined
def _run_batch(state: Bounded, first: int, last: int) -> int:
    """Try the candidates from `first` on. Return where it stopped: at `last`, or after one that needs Python."""
    progress = state.progress[0]
    batch = state.batch[0]
    jumps = 0
    i = first
    while i < last and progress.status == RUNNING:
        share = uniform(batch.stale_bits[i + uint64(LEAD)])
        if batch.origins[i] == _reaction_slot(state):
            _try_reaction(state, i, share)
        else:
            jumps += _try_jump(state, batch, i, share)
        i += uint64(1)
    progress.firings += jumps
    return i


@kernel
def advance(state: Bounded, until: float) -> None:
    """Try candidates up to the time `until`, or until Python is needed."""
    progress = state.progress[0]
    batch = state.batch[0]
    for _ in range(candidates.BATCHES_PER_CALL):
        if batch.read == SIZE:
            progress.time = batch.end
            if state.batches_left[0] <= 0:
                progress.status = REPLAN
                return
            state.batches_left[0] -= 1
            candidates.next_batch(batch, state.random)
            _work_out(state, batch)
        due = candidates.due_by(batch, until)
        batch.read = _run_batch(state, uint64(batch.read), uint64(due))
        if progress.status != RUNNING:
            progress.time = time_of(batch, batch.read - 1)
            return
        if batch.end > until:
            progress.time = until
            progress.status = REACHED
            return
