"""The direct method for a small network of plain mass action, with no branch that depends on what fired.

Working out all rates costs less than finding the few that changed. They are summed by fours, which shortens the chain
from one event to the next. The random numbers are those of `direct`, and so is the path.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.intrinsics import select
from rdmepar.kernels.jit import kernel, step
from rdmepar.kernels.random import exponential, state_of, store_state, uniform, xoshiro
from rdmepar.solvers import chemistry
from rdmepar.system.network import TERM, Network

_MOST_CHANGES, _LARGEST_CHANGE = 4, 10**9
SPARE_COUNTS = 1 + _MOST_CHANGES  # a 1 for a factor that is not there, and a place for each change that is not
_FORM = np.dtype([("first", np.uint32), ("second", np.uint32), ("taken", np.float64), ("scale", np.float64)])


class Tables(NamedTuple):
    forms: np.ndarray  # filled up to a multiple of four
    changes: np.ndarray  # _MOST_CHANGES for each reaction
    running: np.ndarray  # the sums before each reaction


def tables(network: Network, scales: np.ndarray, pools: int) -> Tables | None:
    """None for a network that does not suit."""
    simple, fours = chemistry.simple_forms(network, pools), -(-len(scales) // 4)
    forms, changes = np.zeros(4 * fours, _FORM), np.zeros((4 * fours, _MOST_CHANGES), TERM)
    for name in ("first", "second", "taken"):
        forms[name][: len(scales)] = simple[name]
    forms["scale"][: len(scales)], changes["pool"] = scales, pools + 1 + np.arange(_MOST_CHANGES)
    for row, reaction in zip(changes, network.reactions, strict=False):
        own = network.terms[reaction["changes"] : reaction["changes_end"]]
        if len(own) > _MOST_CHANGES or np.abs(own["amount"]).max() > _LARGEST_CHANGE:
            return None
        row[: len(own)] = own
    return Tables(forms, changes.ravel(), np.zeros(4 * fours)) if simple["applies"].all() else None


@step
def _rate(t: Tables, four: int, i: int, counts: np.ndarray) -> float:
    form = t.forms[four * uint64(4) + uint64(i)]
    return chemistry.simple_rate(form, form.scale, counts)


@step
def _accumulate(t: Tables, counts: np.ndarray) -> float:
    total, running = 0.0, t.running
    for four in range(uint64(len(t.forms) // 4)):
        first, third, at = _rate(t, four, 0, counts), _rate(t, four, 2, counts), four * uint64(4)
        two = first + _rate(t, four, 1, counts)
        three = two + third
        running[at], running[at + uint64(1)] = total, total + first
        running[at + uint64(2)], running[at + uint64(3)] = total + two, total + three
        total += three + _rate(t, four, 3, counts)
    return total


@step
def _choose(t: Tables, target: float) -> int:
    at, running = uint64(0), t.running
    for four in range(uint64(1), uint64(len(t.forms) // 4)):
        at = select(running[four * uint64(4)] < target, four * uint64(4), at)
    within = uint64(running[at + uint64(1)] < target) + uint64(running[at + uint64(2)] < target)
    return at + within + uint64(running[at + uint64(3)] < target)


@kernel
def advance(
    t: Tables, counts: np.ndarray, lanes: np.ndarray, next_time: np.ndarray, reports: np.ndarray, until: float
) -> None:
    progress, random, changes = reports[0], state_of(lanes, 0), t.changes
    time, carry, now, firings, total = next_time[0], next_time[1], progress.time, 0, _accumulate(t, counts)
    if math.isnan(time):
        word, random = xoshiro(random)
        time, carry = chemistry.add_wait(now, 0.0, exponential(word) / total)
    while time <= until and firings < chemistry.STEPS_PER_CALL:
        word, random = xoshiro(random)
        fired = _choose(t, uniform(word) * total)
        for i in range(_MOST_CHANGES):
            change = changes[fired * uint64(_MOST_CHANGES) + uint64(i)]
            counts[change.pool] += change.amount
        now, firings, total = time, firings + 1, _accumulate(t, counts)
        word, random = xoshiro(random)
        time, carry = chemistry.add_wait(time, carry, exponential(word) / total)
    store_state(lanes, 0, random)
    next_time[0], next_time[1], progress.firings = time, carry, progress.firings + firings
    progress.time, progress.status = (until, chemistry.REACHED) if time > until else (now, chemistry.RUNNING)
