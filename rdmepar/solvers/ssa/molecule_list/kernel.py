"""This is the fastest kernel of `ssa`. It picks a molecule from a list, and lets it jump, react or do nothing.

Doing nothing is a move to the same slot, since the processor could not predict a branch for it.
"""

from typing import Any

from numba import uint64

from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.ssa import candidates
from rdmepar.solvers.ssa.candidates import LEAD, SIZE, time_of
from rdmepar.solvers.ssa.molecule_list import places
from rdmepar.solvers.ssa.molecule_list.look_ahead import find_afresh, find_place, look_ahead
from rdmepar.solvers.ssa.molecule_list.reactions import try_to_react
from rdmepar.solvers.ssa.molecule_list.state import Molecules
from rdmepar.system.firing.chemistry import REACHED, REPLAN, RUNNING


@inlined
def _may_react(slot: Any, height: int) -> bool:
    """Return True if the height lies just above those of the jumps, within the slot's bound on reactions."""
    # The height of a jump wraps round here, to far above the bound.
    above_jumps = height - slot.jump
    out_of_2_to_the_32 = above_jumps >> uint64(32)
    return out_of_2_to_the_32 <= slot.react


@inlined
def _run_batch(state: Molecules, first: int, last: int) -> int:
    """Try the candidates from `first` on. Return where it stopped: at `last`, or after one that needs Python."""
    progress = state.progress[0]
    batch = state.batch[0]
    jumps = 0
    i = first
    while i < last:
        look_ahead(state, batch, i)
        place = batch.places[i]
        origin = batch.origins[i]
        arrival = batch.arrivals[i]
        if state.listed[place] != origin:
            # The place has changed hands since it was looked ahead at.
            find_afresh(state, batch, i)
            origin = batch.origins[i]
            arrival = batch.arrivals[i]

        slot = state.slots[origin]
        goes_on = True
        if places.is_stale(slot, batch.stale_bits[i]):
            places.drop_stale(state, place, slot)
        elif _may_react(slot, batch.heights[i]):
            goes_on = try_to_react(state, i, origin)
        else:
            jumps += origin != arrival  # The processor could not predict a branch here.
            goes_on = places.move(state, place, origin, arrival)
        i += uint64(1)
        if not goes_on:
            if progress.status == RUNNING:
                progress.status = REPLAN
            break
    progress.firings += jumps
    return i


@kernel
def begin(state: Molecules) -> None:
    """Draw the candidates that the first batch takes over."""
    batch = state.batch[0]
    candidates.draw_bits(batch, state.random)
    for i in range(uint64(SIZE), uint64(SIZE + LEAD)):
        find_place(state, batch, i)
        find_afresh(state, batch, i)


@kernel
def advance(state: Molecules, until: float) -> None:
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
        due = candidates.due_by(batch, until)
        batch.read = _run_batch(state, uint64(batch.read), uint64(due))
        if progress.status != RUNNING:
            progress.time = time_of(batch, batch.read - 1)
            return
        if batch.end > until:
            progress.time = until
            progress.status = REACHED
            return
