"""This is the direct method for a small network of plain mass action, with no branch that depends on what fired.

Working out all rates costs less than finding the few that changed. Each reaction keeps its own copy of its two factors,
so a firing adds one row of changes to them all, and the counts follow from a tally at the end. The random numbers are
those of `direct`, and so is the path.

A quad is four doubles in one vector register. Reactions are taken in groups of 16, and a group fills four quads:

    quad 0 holds reactions 0, 4,  8, 12
    quad 1 holds reactions 1, 5,  9, 13
    quad 2 holds reactions 2, 6, 10, 14
    quad 3 holds reactions 3, 7, 11, 15

Adding the quads in turn therefore sums four consecutive reactions in each lane.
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

# A quad has this many lanes, and a group has this many quads.
_LANES = 4
# A group has this many reactions.
_GROUP_SIZE = _LANES * _LANES
# A firing may change a count by at most this. A call starts below 2^52 and fires at most 2^18 times, so no count can
# pass 2^53 within it.
_LARGEST_CHANGE = 10**9


class Tables(NamedTuple):
    """All but the last two are padded to whole groups, and laid out in quads as shown above."""

    scales: np.ndarray  # the coefficient of each reaction
    pools: np.ndarray  # of the factors: a quad of first ones, a quad of second ones, and so on
    taken: np.ndarray  # what is taken from the count to give each factor
    factors: np.ndarray  # their present values
    changes: np.ndarray  # a row of changes of all factors for each reaction, and a last row of zeros
    running: np.ndarray  # the sum of the rates before each reaction
    stoichiometry: np.ndarray  # (reactions, pools)
    tally: np.ndarray  # (reactions,): firings that are not yet in the counts


def tables(network: Network, scales: np.ndarray, pools: int) -> Tables | None:
    """Lay out a network for the kernel. Return None if it does not suit."""
    forms = chemistry.simple_forms(network, pools)
    stoichiometry = _padded_stoichiometry(network, pools)
    if not forms["applies"].all() or np.abs(stoichiometry).max() > _LARGEST_CHANGE:
        return None
    factor_pools = _in_quads(forms["first"], forms["second"])
    padded_scales = _in_quads(scales)
    return Tables(
        scales=_on_cache_lines(padded_scales),
        pools=factor_pools,
        taken=_in_quads(np.zeros(len(scales)), forms["taken"]),
        factors=aligned(len(factor_pools), np.dtype(float)),
        changes=_on_cache_lines(stoichiometry[:, factor_pools].ravel()),
        running=aligned(len(padded_scales), np.dtype(float)),
        stoichiometry=stoichiometry[:-1, :-1].copy(),
        tally=np.zeros(len(scales), np.int64),
    )


def _padded_stoichiometry(network: Network, pools: int) -> np.ndarray:
    """Return (reactions + 1, pools + 1) changes. The extra zeros stand for no firing, and for a missing factor."""
    stoichiometry = np.zeros((len(network.reactions) + 1, pools + 1))
    for r, reaction in enumerate(network.reactions):
        changes = network.terms[reaction["changes"] : reaction["changes_end"]]
        np.add.at(stoichiometry[r], changes["pool"], changes["amount"])
    return stoichiometry


def _in_quads(*columns: np.ndarray) -> np.ndarray:
    """Lay out arrays of shape (reactions,) in one flat array, with a quad from each of them in turn."""
    padding = -len(columns[0]) % _GROUP_SIZE
    padded = np.pad(np.array(columns), [(0, 0), (0, padding)])
    # The axes are (column, group, lane, quad), and become (group, quad, column, lane).
    grouped = padded.reshape(len(columns), -1, _LANES, _LANES)
    return grouped.transpose(1, 3, 0, 2).ravel()


def _on_cache_lines(values: np.ndarray) -> np.ndarray:
    copy = aligned(len(values), np.dtype(float))
    copy[:] = values
    return copy


@inlined
def _group_count(tables: Tables) -> int:
    return uint64(len(tables.scales) // _GROUP_SIZE)


@inlined
def _quad_index(group: int, i: int) -> int:
    """Return where quad i of a group lies, counted in quads."""
    return group * uint64(_LANES) + uint64(i)


@inlined
def _update_factors(tables: Tables, row: int, quad: int) -> Quad:
    """Apply the changes that start at `row` to one quad of factors, and return it."""
    factors = quads.load(tables.factors, quad) + quads.load(tables.changes, row + quad)
    quads.store(tables.factors, quad, factors)
    return factors


@inlined
def _update_rates(tables: Tables, row: int, group: int, i: int) -> Quad:
    """Apply the changes that start at `row` to the reactions in quad i of a group, and return their rates."""
    quad = _quad_index(group, i)
    scales = quads.load(tables.scales, quad)
    first = _update_factors(tables, row, uint64(2) * quad)
    second = _update_factors(tables, row, uint64(2) * quad + uint64(1))
    return scales * first * second


@inlined
def _fire_and_accumulate(tables: Tables, fired: int) -> float:
    """Apply a firing to all factors, store the sum of the rates before each reaction, and return the total rate."""
    total = 0.0
    row = fired * uint64(len(tables.factors) // _LANES)
    for group in range(_group_count(tables)):
        # Sum the first one, two, three and four reactions of each lane.
        one = _update_rates(tables, row, group, 0)
        two = one + _update_rates(tables, row, group, 1)
        three = two + _update_rates(tables, row, group, 2)
        four = three + _update_rates(tables, row, group, 3)

        # Sum across the lanes.
        lane_0, lane_1, lane_2, lane_3 = quads.unpack(four)
        before_1 = total + lane_0
        before_2 = before_1 + lane_1
        before_3 = before_2 + lane_2
        before = quads.pack(total, before_1, before_2, before_3)
        total = before_3 + lane_3

        quads.store(tables.running, _quad_index(group, 0), before)
        quads.store(tables.running, _quad_index(group, 1), before + one)
        quads.store(tables.running, _quad_index(group, 2), before + two)
        quads.store(tables.running, _quad_index(group, 3), before + three)
    return total


@inlined
def _choose(tables: Tables, target: float) -> int:
    """Return the last reaction before which the sum of the rates is under the target."""
    passed = uint64(0)
    targets = quads.pack(target, target, target, target)
    for group in range(_group_count(tables)):
        for i in range(_LANES):
            sums = quads.load(tables.running, _quad_index(group, i))
            passed += quads.lanes_below(sums, targets)
    return max(passed, uint64(1)) - uint64(1)


@inlined
def _settle_tally(tables: Tables, counts: np.ndarray) -> None:
    """Apply the tallied firings to the counts, and clear the tally."""
    for r in range(len(tables.tally)):
        for pool in range(tables.stoichiometry.shape[1]):
            counts[pool] += tables.tally[r] * tables.stoichiometry[r, pool]
        tables.tally[r] = 0


@kernel
def advance(
    tables: Tables, counts: np.ndarray, lanes: np.ndarray, next_time: np.ndarray, reports: np.ndarray, until: float
) -> None:
    """Fire reactions up to the time `until`, or until it is time to return to Python.

    `counts` is (pools + 1,) and ends with a 1, which stands for a missing factor. `lanes` is (4, 1) and holds the
    random generator. `next_time` holds the time of the next firing, or NaN if none is drawn yet, and its carry.
    """
    for i in range(len(tables.factors)):
        tables.factors[i] = counts[tables.pools[i]] - tables.taken[i]
    no_reaction = uint64(len(tables.tally))
    total = _fire_and_accumulate(tables, no_reaction)

    progress = reports[0]
    random = state_of(lanes, 0)
    now = progress.time
    time = next_time[0]
    carry = next_time[1]
    if math.isnan(time):
        bits, random = xoshiro(random)
        time, carry = chemistry.add_wait(now, 0.0, exponential(bits) / total)

    firings = 0
    while time <= until and firings < chemistry.STEPS_PER_CALL:
        bits, random = xoshiro(random)
        fired = _choose(tables, uniform(bits) * total)
        tables.tally[fired] += 1
        now = time
        firings += 1
        total = _fire_and_accumulate(tables, fired)
        bits, random = xoshiro(random)
        time, carry = chemistry.add_wait(time, carry, exponential(bits) / total)

    _settle_tally(tables, counts)
    store_state(lanes, 0, random)
    next_time[0] = time
    next_time[1] = carry
    progress.firings += firings
    if time > until:
        progress.time = until
        progress.status = chemistry.REACHED
    else:
        progress.time = now
        progress.status = chemistry.RUNNING
