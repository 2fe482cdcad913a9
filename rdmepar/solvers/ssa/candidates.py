"""Draw the random numbers and the times of candidates, a batch at a time.

A candidate is a possible event, which a kernel accepts or rejects. Candidates come at a constant rate, so one logarithm
of a product gives the end of a batch. The times within it are worked out only where they are asked for.
"""

from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined
from rdmepar.kernels.random import exponential, minus_log, state_of, store_state, uniform, xoshiro
from rdmepar.system.firing.chemistry import STEPS_PER_CALL, add_wait

# A batch has this many candidates. The product of so many uniform numbers is near e^-128, far from underflow.
SIZE = 128
# A piece of memory is asked for this many candidates before it is used. It is a round number.
LAG = 8
# This many candidates of the next batch are drawn already, since the molecule list looks ahead in four stages.
LEAD = 4 * LAG
# A kernel returns to Python after this many batches. The 4 is a round allowance for candidates being cheap.
BATCHES_PER_CALL = 4 * STEPS_PER_CALL // SIZE
# The uniform numbers are multiplied in this many independent chains, which the processor can run side by side.
_PARTIAL_PRODUCTS = 8

# This record holds one batch. The arrays from `heights` to `arrivals` are working space for the kernels.
BATCH = np.dtype(
    [
        ("wait_bits", np.uint64, SIZE),  # for the wait before each candidate
        ("times", np.float64, SIZE),  # s; valid only if `has_times`
        ("place_bits", np.uint64, SIZE + LEAD),  # to pick a molecule or a channel
        ("jump_bits", np.uint64, SIZE + LEAD),  # to pick a destination
        ("stale_bits", np.uint64, SIZE + LEAD),  # to reject the pick; in the molecule list, the low bits pick the class
        ("heights", np.uint64, SIZE + LEAD),  # random bits that choose between a jump, a reaction and nothing
        ("remainders", np.uint64, SIZE + LEAD),  # random bits that choose within an entry of an alias table
        ("places", np.uint32, SIZE + LEAD),  # what was picked
        ("origins", np.uint32, SIZE + LEAD),  # the slot that a jump would leave
        ("entries", np.uint32, SIZE + LEAD),  # of an alias table
        ("arrivals", np.uint32, SIZE + LEAD),  # the slot that a jump would reach
        ("mean_wait", np.float64),  # s, between candidates
        ("start", np.float64),  # s; the end of the batch before
        ("end", np.float64),  # s; the time of the last candidate
        ("carry", np.float64),  # s; what rounding took from `end`
        ("read", np.int64),  # how many candidates have been tried
        ("has_times", np.int64),
    ]
)


@inlined
def _bring_forward(values: np.ndarray) -> None:
    for i in range(LEAD):
        values[i] = values[SIZE + i]


@inlined
def draw_bits(batch: Any, random: np.ndarray) -> None:
    """Move the candidates that were drawn ahead to the front, and draw SIZE more. `random` is (4, SIZE)."""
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
        generator = state_of(random, i)
        batch.wait_bits[i], generator = xoshiro(generator)
        batch.place_bits[LEAD + i], generator = xoshiro(generator)
        batch.jump_bits[LEAD + i], generator = xoshiro(generator)
        batch.stale_bits[LEAD + i], generator = xoshiro(generator)
        store_state(random, i, generator)


@inlined
def _duration(batch: Any) -> float:
    """Return the sum of the batch's waits in seconds. The start of `batch.times` serves as working space."""
    products = batch.times
    wait_bits = batch.wait_bits
    for i in range(_PARTIAL_PRODUCTS):
        products[i] = 1
        for k in range(0, SIZE, _PARTIAL_PRODUCTS):
            products[i] *= uniform(wait_bits[k + i])
    product = 1.0
    for i in range(_PARTIAL_PRODUCTS):
        product *= products[i]
    return minus_log(product) * batch.mean_wait


@inlined
def next_batch(batch: Any, random: np.ndarray) -> None:
    """Replace the batch with the one that follows it."""
    draw_bits(batch, random)
    duration = _duration(batch)
    batch.start = batch.end
    batch.end, batch.carry = add_wait(batch.start, batch.carry, duration)
    batch.read = 0
    batch.has_times = False


@inlined
def time_of(batch: Any, candidate: int) -> float:
    """Return the time of a candidate. The first call for a batch works out the times of all its candidates."""
    if not batch.has_times:
        for i in range(SIZE):
            batch.times[i] = exponential(batch.wait_bits[i])
        elapsed = 0.0  # in mean waits
        for i in range(SIZE):
            elapsed += batch.times[i]
            time = batch.start + elapsed * batch.mean_wait
            batch.times[i] = min(time, batch.end)
        batch.has_times = True
    return batch.times[candidate]


@inlined
def due_by(batch: Any, until: float) -> int:
    """Return how many candidates of the batch come no later than `until`."""
    due = SIZE
    if batch.end > until:
        while due > batch.read and time_of(batch, due - 1) > until:
            due -= 1
    return due
