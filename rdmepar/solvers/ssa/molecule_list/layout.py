"""Sharing out the places of the molecule list among its classes, and filling them."""

from typing import Any

import numpy as np
from numba import uint32, uint64

from rdmepar.kernels.intrinsics import select
from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.ssa.molecule_list.kernel import CELL, CELLS, CLASS


@kernel
def take_census(slots: np.ndarray, members: np.ndarray) -> bool:
    """Count the molecules of each class. False if a count has passed its cap."""
    fits = True
    for slot in slots:
        members[slot.rank] += slot.count
        fits &= slot.count <= slot.cap
    return fits


def lay_out(least_rates: np.ndarray, members: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Classes with holes to spare, and their cells. Rates are raised until each class fills a whole number of cells."""
    sizes = np.append(1, np.minimum(members + 5 * np.sqrt(members) + 6, most + 2)[1:]).astype(int)
    cell_rate = least_rates @ sizes / (CELLS - len(sizes))
    shares = np.ceil(least_rates * sizes / cell_rate).astype(int)
    shares[shares.argmax()] += CELLS - shares.sum()
    classes = np.zeros(len(sizes), CLASS)
    cells = np.zeros(CELLS, CELL)
    classes["rate"] = shares * cell_rate / sizes
    classes["end"] = np.cumsum(sizes) + 1
    starts = np.append(0, classes["end"][:-1])
    classes["top"] = np.maximum(starts, 2)
    cells["start"] = np.repeat(starts, shares)
    cells["size"] = np.repeat(sizes, shares)
    return classes, cells


@inlined
def _list_all(listed: np.ndarray, group: Any, index: int, count: int) -> None:
    """Most slots hold two molecules or fewer, which takes no branch. There are holes enough to write two."""
    top = uint64(group.top)
    hole = listed[group.top]
    for i in range(uint64(2)):
        listed[top + i] = select(i < count, uint32(index), hole)
    for i in range(uint64(2), count):
        listed[top + i] = index
    group.top = top + count


@kernel
def fill(slots: np.ndarray, leaving: np.ndarray, reacting: np.ndarray, classes: np.ndarray, listed: np.ndarray) -> None:
    """List every molecule, and set the slots' chances from the rates for one molecule."""
    listed[:] = len(slots) - 1
    listed[0] = len(slots) - 2
    for index in range(uint64(len(leaving))):
        slot = slots[index]
        per_rate = 2.0**32 / classes[slot.rank].rate if slot.rank else 0.0
        slot.jump = uint64(leaving[index] * per_rate * 2.0**32)
        slot.react = int(reacting[index] * per_rate)
        slot.stale = 0
    for index in range(uint64(len(leaving))):
        if slots[index].rank:
            _list_all(listed, classes[slots[index].rank], index, uint64(slots[index].count))
