"""Points of the Poisson measure, their order, and a binary heap of them."""

from typing import Any

import numpy as np
from numba import int64, uint64

from rdmepar.kernels.jit import inlined

POINT = np.dtype(
    [
        ("time", np.float64),
        ("label", np.uint64),  # says whose point it is, and breaks ties in time
        ("mark", np.uint64),  # random bits for its height and a jump's destination
        ("target", np.int64),  # that destination, or -1 until it is looked up
    ]
)
Point = tuple[float, int, int]


@inlined
def write(point: Any, new: Point) -> None:
    point.time, point.label, point.mark = new
    point.target = -1


@inlined
def read(point: Any) -> Point:
    return point.time, point.label, point.mark


@inlined
def precedes(time: float, label: int, other_time: float, other_label: int) -> bool:
    return time < other_time or (time == other_time and label < other_label)


@inlined
def comes_first(point: Any, other: Any) -> bool:
    """As `precedes`, with no branch."""
    return (point.time < other.time) | ((point.time == other.time) & (point.label < other.label))


@inlined
def heap_push(heap: np.ndarray, cursor: Any, new: Point) -> None:
    """A full heap is marked by a size past its length. The solver then starts again from its counts, with more room."""
    place = int64(cursor.heap_size)
    time = new[0]
    label = new[1]
    cursor.heap_size += uint64(1)
    if place >= len(heap):
        return
    while place > 0 and precedes(time, label, heap[(place - 1) >> 1].time, heap[(place - 1) >> 1].label):
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    write(heap[place], new)


@inlined
def heap_pop(heap: np.ndarray, cursor: Any) -> None:
    cursor.heap_size -= uint64(1)
    size = cursor.heap_size
    place = uint64(0)
    last = heap[size]
    while uint64(2) * place + uint64(1) < size:
        child = uint64(2) * place + uint64(1)
        child += uint64(comes_first(heap[child + uint64(1)], heap[child]))  # the entry past the end is `last`
        if not comes_first(heap[child], last):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last
