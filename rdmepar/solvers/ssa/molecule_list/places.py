"""Add molecules to the list, move them and remove them. The molecules of a class always lie before its holes.

A molecule that a reaction uses up is deleted lazily, since its place is not known. Its slot only counts one more stale
entry. All molecules of a slot are alike, so a picked entry is taken to be stale with the chance
stale / (stale + count), and only then leaves the list.
"""

from typing import Any

from numba import uint32, uint64

from rdmepar.kernels.intrinsics import multiply_wide
from rdmepar.kernels.jit import inlined
from rdmepar.solvers.ssa.molecule_list.state import Molecules, hole_slot


@inlined
def add(state: Molecules, index: int, rank: int) -> bool:
    """List a molecule of slot `index` in the first hole of its class. Return False if the class is full."""
    its_class = state.classes[rank]
    top = uint64(its_class.top)
    if top == its_class.end:
        return False
    state.listed[top] = index
    its_class.top = top + uint64(1)
    return True


@inlined
def _remove(state: Molecules, place: int, rank: int) -> None:
    """Overwrite a place with the last molecule of its class, which leaves a hole behind."""
    its_class = state.classes[rank]
    last = uint64(its_class.top) - uint64(1)
    state.listed[place] = state.listed[last]
    state.listed[last] = hole_slot(state.slots)
    its_class.top = last


@inlined
def is_stale(slot: Any, bits: int) -> bool:
    """Draw whether a picked entry of this slot is one of its stale ones."""
    entries = uint32(slot.stale + slot.count)
    picked, _ = multiply_wide(bits, entries)
    return picked < uint32(slot.stale)


@inlined
def drop_stale(state: Molecules, place: int, slot: Any) -> None:
    """Remove the entry in this place, as one of the slot's stale ones."""
    slot.stale -= 1
    _remove(state, place, slot.rank)


@inlined
def move(state: Molecules, place: int, origin: int, arrival: int) -> bool:
    """Move the molecule in a place between two slots. Return False if its new class is full, or a cap is passed.

    This does what `_remove` and `add` would, but reads the tops of both classes before it writes either.
    """
    here = state.slots[origin]
    there = state.slots[arrival]
    old_class = state.classes[here.rank]
    new_class = state.classes[there.rank]
    cap = there.cap
    last = uint64(old_class.top) - uint64(1)
    # Within one class, the removal lowers the top by one. The processor could not predict a branch for that.
    top = uint64(new_class.top) - uint64(here.rank == there.rank)
    here.count -= 1
    new_count = there.count + 1
    there.count = new_count
    if top == new_class.end:
        return False
    old_class.top = last
    new_class.top = top + uint64(1)
    state.listed[place] = state.listed[last]
    state.listed[last] = hole_slot(state.slots)
    state.listed[top] = arrival
    return new_count <= cap
