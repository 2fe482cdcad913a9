"""The direct method for a small network of plain mass action, with no branch that depends on what fired.

Working out all rates costs less than finding the few that changed. Each reaction keeps its own copy of its two factors,
so a firing adds one row of changes to them all, and the counts follow from a tally at the end. Rates are summed by
fours, and four fours side by side make a block. The random numbers are those of `direct`, and so is the path.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels import quads
from rdmepar.kernels.jit import inlined, kernel
from rdmepar.kernels.memory import aligned
from rdmepar.kernels.quads import Quad
from rdmepar.kernels.random import exponential, state_of, store_state, uniform, xoshiro
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network

_BLOCK = 16
_LARGEST_CHANGE = 10**9  # so that no count passes 2^53 within a call


class Tables(NamedTuple):
    """All but the last two are in the order of the lanes: the first reaction of each four, then the second."""

    scales: np.ndarray
    pools: np.ndarray  # of the factors: a quad of first ones, a quad of second ones, and so on
    taken: np.ndarray  # from each factor
    factors: np.ndarray
    changes: np.ndarray  # of the factors, for each reaction; and a last row of zeros
    running: np.ndarray  # the sums before each reaction
    stoichiometry: np.ndarray  # (reactions, pools)
    tally: np.ndarray


def tables(network: Network, scales: np.ndarray, pools: int) -> Tables | None:
    """None for a network that does not suit."""
    forms = chemistry.simple_forms(network, pools)
    stoichiometry = np.zeros((len(scales) + 1, pools + 1))
    for row, reaction in zip(stoichiometry, network.reactions, strict=False):
        own = network.terms[reaction["changes"] : reaction["changes_end"]]
        np.add.at(row, own["pool"], own["amount"])
    if not forms["applies"].all() or np.abs(stoichiometry).max() > _LARGEST_CHANGE:
        return None

    def in_lanes(*columns: np.ndarray) -> np.ndarray:
        padded = np.pad(np.array(columns), [(0, 0), (0, -len(scales) % _BLOCK)])
        return padded.reshape(len(columns), -1, 4, 4).transpose(1, 3, 0, 2).ravel()

    read = in_lanes(forms["first"], forms["second"])
    return Tables(
        scales=_on_cache_lines(in_lanes(scales)),
        pools=read,
        taken=in_lanes(np.zeros(len(scales)), forms["taken"]),
        factors=aligned(len(read), np.dtype(float)),
        changes=_on_cache_lines(stoichiometry[:, read].ravel()),
        running=aligned(len(read) // 2, np.dtype(float)),
        stoichiometry=stoichiometry[:-1, :-1].copy(),
        tally=np.zeros(len(scales), np.int64),
    )


def _on_cache_lines(values: np.ndarray) -> np.ndarray:
    copy = aligned(len(values), np.dtype(float))
    copy[:] = values
    return copy


@inlined
def _factor(t: Tables, row: int, at: int) -> Quad:
    factor = quads.load(t.factors, at) + quads.load(t.changes, row + at)
    quads.store(t.factors, at, factor)
    return factor


@inlined
def _rates(t: Tables, row: int, block: int, i: int) -> Quad:
    at = block * uint64(4) + uint64(i)
    return quads.load(t.scales, at) * _factor(t, row, at + at) * _factor(t, row, at + at + uint64(1))


@inlined
def _fire_and_accumulate(t: Tables, fired: int) -> float:
    total = 0.0
    row = fired * uint64(len(t.factors) // 4)
    for block in range(uint64(len(t.scales) // _BLOCK)):
        one = _rates(t, row, block, 0)
        at = block * uint64(4)
        two = one + _rates(t, row, block, 1)
        three = two + _rates(t, row, block, 2)
        a, b, c, d = quads.unpack(three + _rates(t, row, block, 3))
        before = quads.pack(total, total + a, total + a + b, total + a + b + c)
        total = total + a + b + c + d
        for i, sums in enumerate((before, before + one, before + two, before + three)):
            quads.store(t.running, at + uint64(i), sums)
    return total


@inlined
def _choose(t: Tables, target: float) -> int:
    """The last reaction before which the sum is under the target."""
    passed = uint64(0)
    targets = quads.pack(target, target, target, target)
    for block in range(uint64(len(t.scales) // _BLOCK)):
        for i in range(4):
            passed += quads.lanes_below(quads.load(t.running, block * uint64(4) + uint64(i)), targets)
    return max(passed, uint64(1)) - uint64(1)


@inlined
def _settle_tally(t: Tables, counts: np.ndarray) -> None:
    for r in range(len(t.tally)):
        for pool in range(t.stoichiometry.shape[1]):
            counts[pool] += t.tally[r] * t.stoichiometry[r, pool]
        t.tally[r] = 0


@kernel
def advance(
    t: Tables, counts: np.ndarray, lanes: np.ndarray, next_time: np.ndarray, reports: np.ndarray, until: float
) -> None:
    """`counts` ends with a 1, for a factor that is not there."""
    for i in range(len(t.factors)):
        t.factors[i] = counts[t.pools[i]] - t.taken[i]
    progress = reports[0]
    random = state_of(lanes, 0)
    total = _fire_and_accumulate(t, uint64(len(t.tally)))
    time = next_time[0]
    carry = next_time[1]
    now = progress.time
    firings = 0
    if math.isnan(time):
        bits, random = xoshiro(random)
        time, carry = chemistry.add_wait(now, 0.0, exponential(bits) / total)
    while time <= until and firings < chemistry.STEPS_PER_CALL:
        bits, random = xoshiro(random)
        fired = _choose(t, uniform(bits) * total)
        t.tally[fired] += 1
        now = time
        firings = firings + 1
        total = _fire_and_accumulate(t, fired)
        bits, random = xoshiro(random)
        time, carry = chemistry.add_wait(time, carry, exponential(bits) / total)
    _settle_tally(t, counts)
    store_state(lanes, 0, random)
    next_time[0] = time
    next_time[1] = carry
    progress.firings = progress.firings + firings
    progress.time, progress.status = (until, chemistry.REACHED) if time > until else (now, chemistry.RUNNING)
