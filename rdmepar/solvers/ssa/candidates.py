"""The random numbers and the times of candidates, a batch at a time.

Candidates come at a constant rate, so one logarithm of a product gives the end of a batch. The times within it are
worked out only where they are asked for.
"""

from typing import Any

import numpy as np

from rdmepar.kernels.jit import step, subroutine
from rdmepar.kernels.random import exponential, minus_log, state_of, store_state, uniform, xoshiro
from rdmepar.solvers.chemistry import add_wait

SIZE = 128
LAG = 8  # candidates from asking for a piece of memory to using it
LEAD = 4 * LAG  # so many of the next batch are drawn already, to be looked ahead at
BATCH = np.dtype(
    [
        ("wait_words", np.uint64, SIZE),
        ("times", np.float64, SIZE),
        ("place_words", np.uint64, SIZE + LEAD),
        ("jump_words", np.uint64, SIZE + LEAD),
        ("stale_words", np.uint64, SIZE + LEAD),  # whose low bits pick the class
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


@step
def _bring_forward(values: np.ndarray) -> None:
    for i in range(LEAD):
        values[i] = values[SIZE + i]


@step
def draw_words(batch: Any, random: np.ndarray) -> None:
    _bring_forward(batch.place_words)
    _bring_forward(batch.jump_words)
    _bring_forward(batch.stale_words)
    _bring_forward(batch.heights)
    _bring_forward(batch.remainders)
    _bring_forward(batch.places)
    _bring_forward(batch.origins)
    _bring_forward(batch.entries)
    _bring_forward(batch.arrivals)
    for i in range(SIZE):
        batch.wait_words[i], state = xoshiro(state_of(random, i))
        batch.place_words[LEAD + i], state = xoshiro(state)
        batch.jump_words[LEAD + i], state = xoshiro(state)
        batch.stale_words[LEAD + i], state = xoshiro(state)
        store_state(random, i, state)


@step
def next_batch(batch: Any, random: np.ndarray) -> None:
    draw_words(batch, random)
    products, words = batch.times, batch.wait_words
    for i in range(8):
        products[i] = 1
        for k in range(0, SIZE, 8):
            products[i] *= uniform(words[k + i])
    product = 1.0
    for i in range(8):
        product *= products[i]
    batch.start = batch.end
    batch.end, batch.carry = add_wait(batch.start, batch.carry, minus_log(product) * batch.mean_wait)
    batch.read, batch.has_times = 0, False


@subroutine
def time_of(batch: Any, candidate: int) -> float:
    if not batch.has_times:
        for i in range(SIZE):
            batch.times[i] = exponential(batch.wait_words[i])
        elapsed = 0.0
        for i in range(SIZE):
            elapsed += batch.times[i]
            batch.times[i] = min(batch.start + elapsed * batch.mean_wait, batch.end)
        batch.has_times = True
    return batch.times[candidate]


@step
def due_by(batch: Any, until: float) -> int:
    """How many of the batch come no later."""
    last = SIZE
    while batch.end > until and last > batch.read and time_of(batch, last - 1) > until:
        last -= 1
    return last
