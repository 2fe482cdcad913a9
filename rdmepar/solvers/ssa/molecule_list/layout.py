"""Share out the places of the molecule list among its classes, and fill them."""

from typing import Any

import numpy as np
from numba import uint32, uint64

from rdmepar.kernels.intrinsics import select
from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.ssa.molecule_list.state import CELL, CELLS, CLASS, hole_slot, spontaneous_slot

# A class has holes for this many Poisson standard deviations of its members. It is a rule of thumb.
_SPARE_SIGMAS = 5
# It has this many holes more, for when its members are few. This too is a rule of thumb.
_SPARE_HOLES = 6
# `_list_all` writes this many places whatever the count, so every class needs at least this many holes.
_ALWAYS_WRITTEN = 2
# Class 0 takes the first two places of the list, as `state` explains.
_RESERVED_PLACES = 2


@kernel
def take_census(slots: np.ndarray, members: np.ndarray) -> bool:
    """Add the molecules of each class to `members`. Return False if a count has passed its cap."""
    caps_hold = True
    for slot in slots:
        members[slot.rank] += slot.count
        if slot.count > slot.cap:
            caps_hold = False
    return caps_hold


def _class_sizes(members: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Return how many places of each class can be picked. That includes its holes."""
    with_holes = members + _SPARE_SIGMAS * np.sqrt(members) + _SPARE_HOLES
    sizes = np.minimum(with_holes, most + _ALWAYS_WRITTEN)
    sizes[0] = 1
    return sizes.astype(int)


def lay_out(least_rates: np.ndarray, members: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return classes with holes to spare, and their cells.

    Each argument has the shape (classes,). They give the least rate in 1/s at which a place must be picked, the
    molecules to make room for, and the most that there can ever be. The rates are raised until each class fills a whole
    number of cells.
    """
    sizes = _class_sizes(members, most)
    # One cell for each class is set aside for rounding up. The largest class gets those that are left over.
    cell_rate = least_rates @ sizes / (CELLS - len(sizes))
    cell_counts = np.ceil(least_rates * sizes / cell_rate).astype(int)
    cell_counts[cell_counts.argmax()] += CELLS - cell_counts.sum()

    # Class 0 has one more place, which is never picked.
    ends = np.cumsum(sizes) + 1
    starts = np.append(0, ends[:-1])

    classes = np.zeros(len(sizes), CLASS)
    classes["rate"] = cell_counts * cell_rate / sizes
    classes["top"] = np.maximum(starts, _RESERVED_PLACES)
    classes["end"] = ends

    cells = np.zeros(CELLS, CELL)
    cells["start"] = np.repeat(starts, cell_counts)
    cells["size"] = np.repeat(sizes, cell_counts)
    return classes, cells


@inlined
def _set_chances(slot: Any, leaving: float, reacting: float, classes: np.ndarray) -> None:
    """Turn one molecule's rates of jumping and reacting into chances for each pick."""
    per_rate = 0.0
    if slot.rank != 0:
        per_rate = 2.0**32 / classes[slot.rank].rate
    slot.jump = uint64(leaving * per_rate * 2.0**32)
    slot.react = int(reacting * per_rate)


@inlined
def _list_all(listed: np.ndarray, its_class: Any, index: int, count: int) -> None:
    """List all `count` molecules of slot `index` in their class."""
    top = uint64(its_class.top)
    hole = listed[its_class.top]
    # Most slots hold two molecules or fewer, and the processor could not predict how many. So two places are always
    # written, each with the slot or with a hole.
    for i in range(uint64(_ALWAYS_WRITTEN)):
        listed[top + i] = select(i < count, uint32(index), hole)
    for i in range(uint64(_ALWAYS_WRITTEN), count):
        listed[top + i] = index
    its_class.top = top + count


@kernel
def fill(slots: np.ndarray, leaving: np.ndarray, reacting: np.ndarray, classes: np.ndarray, listed: np.ndarray) -> None:
    """List every molecule, and set the slots' chances.

    `leaving` and `reacting` are (subvolumes * pools,), and give the rates for one molecule in 1/s.
    """
    listed[:] = hole_slot(slots)
    listed[0] = spontaneous_slot(slots)
    for index in range(uint64(len(leaving))):
        slot = slots[index]
        _set_chances(slot, leaving[index], reacting[index], classes)
        slot.stale = 0
    for index in range(uint64(len(leaving))):
        slot = slots[index]
        if slot.rank != 0:
            _list_all(listed, classes[slot.rank], index, uint64(slot.count))
