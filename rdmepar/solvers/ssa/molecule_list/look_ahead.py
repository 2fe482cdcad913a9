"""Work out where candidates would go before their turn, so that their memory is in the cache when it comes.

A candidate goes through four stages: its place, its origin, its entry of the alias table, and its arrival. Each stage
asks for the memory that the next one reads.
"""

from typing import Any

from numba import int64, uint32, uint64

from rdmepar.kernels.alias import outcome
from rdmepar.kernels.intrinsics import multiply_wide, prefetch, select
from rdmepar.kernels.jit import inlined
from rdmepar.solvers.ssa.candidates import LAG
from rdmepar.solvers.ssa.molecule_list.state import CELLS, Molecules


@inlined
def find_place(state: Molecules, batch: Any, i: int) -> None:
    """Pick a class, and a place in it. The random bits that are left over become the candidate's height."""
    cell = state.cells[batch.stale_bits[i] & uint64(CELLS - 1)]
    offset, height = multiply_wide(batch.place_bits[i], cell.size)
    place = cell.start + offset
    batch.places[i] = place
    batch.heights[i] = height
    prefetch(state.listed, place)


@inlined
def _find_origin(state: Molecules, batch: Any, i: int) -> None:
    """Read which slot is listed in the candidate's place."""
    origin = state.listed[batch.places[i]]
    batch.origins[i] = origin
    prefetch(state.slots, origin)


@inlined
def _find_entry(state: Molecules, batch: Any, i: int) -> None:
    """Pick an entry in the alias row of the origin's jumps. With no jump, take the entry that leads nowhere."""
    slot = state.slots[batch.origins[i]]
    column, remainder = multiply_wide(batch.jump_bits[i], slot.length)
    is_jump = batch.heights[i] < slot.jump
    nowhere = uint64(len(state.destinations) - 1)
    entry = select(is_jump, uint64(slot.row) + column, nowhere)
    batch.entries[i] = entry
    batch.remainders[i] = remainder
    prefetch(state.destinations, entry)


@inlined
def _find_arrival(state: Molecules, batch: Any, i: int) -> None:
    """Find the slot that the entry leads to."""
    subvolume_offset = outcome(state.destinations[batch.entries[i]], batch.remainders[i])
    arrival = uint32(int64(batch.origins[i]) + subvolume_offset * state.pools)
    batch.arrivals[i] = arrival
    prefetch(state.slots, arrival)


@inlined
def look_ahead(state: Molecules, batch: Any, i: int) -> None:
    """Take four of the candidates after i through one stage each, by the list as it stands."""
    find_place(state, batch, i + uint64(4 * LAG))
    _find_origin(state, batch, i + uint64(3 * LAG))
    _find_entry(state, batch, i + uint64(2 * LAG))
    _find_arrival(state, batch, i + uint64(LAG))


@inlined
def find_afresh(state: Molecules, batch: Any, i: int) -> None:
    """Take candidate i, whose place is known, through the other three stages at once."""
    _find_origin(state, batch, i)
    _find_entry(state, batch, i)
    _find_arrival(state, batch, i)
