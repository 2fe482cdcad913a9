"""The random numbers and the times of candidates, a batch at a time.

Candidates come at a constant rate, so one logarithm of a product gives the end of a batch. The times within it are
worked out only where they are asked for.
"""

from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.random import exponential, minus_log, state_of, store_state, uniform, xoshiro
from rdmepar.system.firing.chemistry import add_wait

SIZE = 128
LAG = 8  # candidates from asking for a piece of memory to using it
LEAD = 4 * LAG  # so many of the next batch are drawn already, to be looked ahead at
BATCH = np.dtype(
    [
        ("wait_bits", np.uint64, SIZE),
        ("times", np.float64, SIZE),
        ("place_bits", np.uint64, SIZE + LEAD),
        ("jump_bits", np.uint64, SIZE + LEAD),
        ("stale_bits", np.uint64, SIZE + LEAD),  # whose low bits pick the class
        ("heights", np.uint64, SIZE + LEAD),
        ("remainders", np.uint64, SIZE + LEAD),
        ("places", np.uint32, SIZE + LEAD),
        ("origins", np.uint32, SIZE + LEAD),
        ("entries", np.uint32, SIZE + LEAD),
        ("arrivals", np.uint32, SIZE + LEAD),
        ("mean_wait", np.float64),
        ("start", np.float64),
        ("end", np.float64),
        ("carry", np.float64),
        ("read", np.int64),
        ("has_times", np.int64),
    ]
)


@inlined
def _bring_forward(values: np.ndarray) -> None:
    for i in range(LEAD):
        values[i] = values[SIZE + i]


@inlined
def draw_bits(batch: Any, random: np.ndarray) -> None:
    _bring_forward(batch.place_bits)
    _bring_forward(batch.jump_bits)
    _bring_forward(batch.stale_bits)
    _bring_forward(batch.heights)
    _bring_forward(batch.remainders)
    _bring_forward(batch.places)
    _bring_forward(batch.origins)
    _bring_forward(batch.entries)
    _bring_forward(batch.arrivals)
    for i in range(SIZE):
        batch.wait_bits[i], state = xoshiro(state_of(random, i))
        batch.place_bits[LEAD + i], state = xoshiro(state)
        batch.jump_bits[LEAD + i], state = xoshiro(state)
        batch.stale_bits[LEAD + i], state = xoshiro(state)
        store_state(random, i, state)


@inlined
def next_batch(batch: Any, random: np.ndarray) -> None:
    draw_bits(batch, random)
    products = batch.times
    words = batch.wait_bits
    for i in range(8):
        products[i] = 1
        for k in range(0, SIZE, 8):
            products[i] *= uniform(words[k + i])
    product = 1.0
    for i in range(8):
        product *= products[i]
    batch.start = batch.end
    batch.end, batch.carry = add_wait(batch.start, batch.carry, minus_log(product) * batch.mean_wait)
    batch.read = 0
    batch.has_times = False


@subroutine
def time_of(batch: Any, candidate: int) -> float:
    if not batch.has_times:
        for i in range(SIZE):
            batch.times[i] = exponential(batch.wait_bits[i])
        elapsed = 0.0
        for i in range(SIZE):
            elapsed += batch.times[i]
            batch.times[i] = min(batch.start + elapsed * batch.mean_wait, batch.end)
        batch.has_times = True
    return batch.times[candidate]


@inlined
def due_by(batch: Any, until: float) -> int:
    """How many of the batch come no later."""
    last = SIZE
    while batch.end > until and last > batch.read and time_of(batch, last - 1) > until:
        last -= 1
    return last
