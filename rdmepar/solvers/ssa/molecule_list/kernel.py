"""The fastest kernel of `ssa`: pick a molecule from a list, and let it jump, react or do nothing.

The list is cut into classes by how fast a molecule can act where it now is. A class has a fixed number of places, the
last of them holes, and each place is picked at the class's rate. So candidates come at a constant total rate whatever
happens, and can be drawn in batches and fetched ahead of their turn. Doing nothing is a move to the same slot, since
the processor could not predict a branch for it.

A slot is a pool in a subvolume. Mass action is started by a molecule of its leading reactant; sources and laws are
spontaneous, and share one place. Each is thinned against a bound. Molecules that a reaction uses up are
deleted lazily. All in a slot are alike, so a picked entry is stale with the chance stale / (stale + count), and only
then leaves.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from rdmepar.kernels.alias import draw, outcome
from rdmepar.kernels.intrinsics import multiply_wide, prefetch, select
from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.random import uniform
from rdmepar.solvers.ssa import candidates
from rdmepar.solvers.ssa.candidates import LAG, SIZE, time_of
from rdmepar.system.firing import chemistry
from rdmepar.system.firing.chemistry import REACHED, REPLAN, RUNNING
from rdmepar.system.network import Network

CELLS = 1024
SLOT = np.dtype(
    [
        ("jump", np.uint64),  # the chance, out of 2^64, that a molecule picked here leaves
        ("react", np.uint32),  # out of 2^32 and rounded down, a bound on the chance that it starts a reaction
        ("count", np.int32),
        ("stale", np.int32),
        ("cap", np.int32),
        ("row", np.uint32),  # of destinations
        ("length", np.uint16),
        ("rank", np.uint16),  # the class; 0 where molecules never act, and are not listed
    ]
)
COUNT_AT = SLOT.fields["count"][1] // 4  # type: ignore[index]
_STRIDE = SLOT.itemsize // 4  # both in 32-bit words
CLASS = np.dtype([("rate", np.float64), ("top", np.uint32), ("end", np.uint32)])  # its holes lie from top to end
CELL = np.dtype([("start", np.uint32), ("size", np.uint32)])  # of a class


class Molecules(NamedTuple):
    progress: np.ndarray
    network: Network
    random: np.ndarray  # a generator for each candidate of a batch
    batch: np.ndarray
    batches_left: np.ndarray
    slots: np.ndarray  # and two more at the end, which stand for the spontaneous reactions and for a hole
    counts: np.ndarray  # those of the slots, _STRIDE apart
    listed: np.ndarray  # the slot of the molecule in each place
    classes: np.ndarray  # class 0 is the spontaneous reactions' place, and one that holes pass through
    cells: np.ndarray  # equally likely; a class has as many as its share of all candidates
    destinations: np.ndarray  # whose last entry leads nowhere
    scales: np.ndarray  # (subvolumes, reactions)
    led: np.ndarray  # the reactions that each pool starts
    led_at: np.ndarray
    leads: np.ndarray  # for each reaction, the factor that stands for the molecule that starts it
    spontaneous: np.ndarray  # an alias row over (subvolume, reaction), for those that no molecule starts
    spontaneous_bounds: np.ndarray
    spontaneous_rate: float
    totals: np.ndarray
    held: np.ndarray
    pools: int
    reads_time: bool


@inlined
def _list(s: Molecules, index: int, rank: int) -> bool:
    """False if the class is full."""
    group = s.classes[rank]
    top = uint64(group.top)
    if top == group.end:
        return False
    s.listed[top] = index
    group.top = top + uint64(1)
    return True


@inlined
def _unlist(s: Molecules, place: int, rank: int) -> None:
    group = s.classes[rank]
    last = uint64(group.top) - uint64(1)
    s.listed[place] = s.listed[last]
    s.listed[last] = len(s.slots) - 1
    group.top = last


@inlined
def _is_stale(slot: Any, bits: int) -> bool:
    return multiply_wide(bits, uint32(slot.stale + slot.count))[0] < uint32(slot.stale)


@inlined
def _drop_stale(s: Molecules, place: int, slot: Any) -> None:
    slot.stale -= 1
    _unlist(s, place, slot.rank)


@inlined
def _move(s: Molecules, place: int, index: int, arrival: int) -> bool:
    """Unlist and list, with both tops read first. False if the new class is full, or a cap is passed."""
    here = s.slots[index]
    there = s.slots[arrival]
    old = s.classes[here.rank]
    new = s.classes[there.rank]
    cap = there.cap
    last = uint64(old.top) - uint64(1)
    top = uint64(new.top) - uint64(here.rank == there.rank)
    here.count -= 1
    there.count = arrived = there.count + 1
    if top == new.end:
        return False
    old.top = last
    new.top = top + uint64(1)
    s.listed[place] = s.listed[last]
    s.listed[last] = len(s.slots) - 1
    s.listed[top] = arrival
    return arrived <= cap


@inlined
def _fire(s: Molecules, v: int, r: int) -> None:
    progress = s.progress[0]
    reaction = s.network.reactions[r]
    for i in range(reaction.changes, reaction.changes_end):
        change = s.network.terms[i]
        index = uint64(v * s.pools) + change.pool
        slot = s.slots[index]
        amount = int64(change.amount)
        slot.count += amount
        revived = min(amount, slot.stale) if slot.rank else 0  # negative where molecules are used up
        slot.stale -= revived
        for _ in range(amount - revived if slot.rank else 0):
            if not _list(s, index, slot.rank):
                progress.status = REPLAN
        if slot.count > slot.cap:
            progress.status = REPLAN
    progress.firings += 1
    chemistry.watch_conditions(s.network, r, v, s.totals, s.held, progress)


@subroutine
def _propensity(network: Network, counts: np.ndarray, v: int, first: int, r: int, scale: float, progress: Any) -> float:
    return chemistry.propensity(network, r, v, counts, first * _STRIDE, _STRIDE, scale, 0.0, progress)


@inlined
def _rate_for_one(s: Molecules, v: int, r: int, molecules: int) -> float:
    reaction = s.network.reactions[r]
    partners = 1.0
    if reaction.code_end:
        return _propensity(s.network, s.counts, v, v * s.pools, r, s.scales[v, r], s.progress[0]) / molecules
    for i in range(reaction.factors, reaction.factors_end):
        if i != s.leads[r]:
            factor = s.network.terms[i]
            partners *= max(s.slots[uint64(v * s.pools) + factor.pool].count - factor.amount, 0.0)
    return partners * s.scales[v, r] if partners else 0.0  # the scale is seldom in the cache


@inlined
def _try_reactions(s: Molecules, place: int, index: int, height: int) -> None:
    slot = s.slots[index]
    rate = uniform(height - slot.jump) * s.classes[slot.rank].rate
    v, pool = divmod(uint32(index), uint32(s.pools))
    for i in range(s.led_at[pool], s.led_at[pool + uint64(1)]):
        rate -= _rate_for_one(s, v, s.led[i], slot.count)
        if rate < 0:
            _fire(s, v, s.led[i])
            if slot.stale:  # it may as well be this one, whose place we know
                _drop_stale(s, place, slot)
            return


@inlined
def _try_spontaneous(s: Molecules, height: int, bits: int) -> None:
    share = uniform(height) * s.classes[0].rate / s.spontaneous_rate
    if share < 1:
        v, r = divmod(draw(s.spontaneous, 0, len(s.spontaneous), bits), s.scales.shape[1])
        rate = _propensity(s.network, s.counts, v, v * s.pools, r, s.scales[v, r], s.progress[0])
        if share * s.spontaneous_bounds[v, r] < rate:
            _fire(s, v, r)


@inlined
def _try_to_react(s: Molecules, i: int, index: int) -> bool:
    """False if Python is needed."""
    batch = s.batch[0]
    if s.reads_time:
        s.progress[0].time = time_of(batch, i)
    if s.slots[index].rank:
        _try_reactions(s, batch.places[i], index, batch.heights[i])
    elif batch.places[i] == 0:
        _try_spontaneous(s, batch.heights[i], batch.jump_bits[i])
    return s.progress[0].status == RUNNING


@inlined
def _find_place(s: Molecules, batch: Any, i: int) -> None:
    cell = s.cells[batch.stale_bits[i] & uint64(CELLS - 1)]
    offset, height = multiply_wide(batch.place_bits[i], cell.size)
    place = cell.start + offset
    batch.places[i] = place
    batch.heights[i] = height
    prefetch(s.listed, place)


@inlined
def _find_origin(s: Molecules, batch: Any, i: int) -> None:
    batch.origins[i] = origin = s.listed[batch.places[i]]
    prefetch(s.slots, origin)


@inlined
def _find_entry(s: Molecules, batch: Any, i: int) -> None:
    slot = s.slots[batch.origins[i]]
    column, remainder = multiply_wide(batch.jump_bits[i], slot.length)
    entry = select(batch.heights[i] < slot.jump, uint64(slot.row) + column, uint64(len(s.destinations) - 1))
    batch.entries[i] = entry
    batch.remainders[i] = remainder
    prefetch(s.destinations, entry)


@inlined
def _find_arrival(s: Molecules, batch: Any, i: int) -> None:
    offset = outcome(s.destinations[batch.entries[i]], batch.remainders[i])
    batch.arrivals[i] = arrival = uint32(int64(batch.origins[i]) + offset * s.pools)
    prefetch(s.slots, arrival)


@inlined
def _look_ahead(s: Molecules, batch: Any, i: int) -> None:
    """Work out where later candidates would go, as things stand. Each step uses what the one before it has fetched."""
    _find_place(s, batch, i + uint64(4 * LAG))
    _find_origin(s, batch, i + uint64(3 * LAG))
    _find_entry(s, batch, i + uint64(2 * LAG))
    _find_arrival(s, batch, i + uint64(LAG))


@inlined
def _find_afresh(s: Molecules, batch: Any, i: int) -> None:
    _find_origin(s, batch, i)
    _find_entry(s, batch, i)
    _find_arrival(s, batch, i)


@inlined
def _run_batch(s: Molecules, first: int, last: int) -> int:
    """Gives where it stopped: at `last`, or after a candidate that needs Python."""
    progress = s.progress[0]
    batch = s.batch[0]
    jumps = 0
    i = first
    while i < last:
        _look_ahead(s, batch, i)
        place = batch.places[i]
        index = batch.origins[i]
        arrival = batch.arrivals[i]
        if s.listed[place] != index:
            _find_afresh(s, batch, i)
            index = batch.origins[i]
            arrival = batch.arrivals[i]
        slot = s.slots[index]
        goes_on = True
        if _is_stale(slot, batch.stale_bits[i]):
            _drop_stale(s, place, slot)
        elif (batch.heights[i] - slot.jump) >> uint64(32) <= slot.react:  # a jump's height wraps round, far above
            goes_on = _try_to_react(s, i, index)
        else:
            jumps += index != arrival
            goes_on = _move(s, place, index, arrival)
        i += uint64(1)
        if not goes_on:
            progress.status = progress.status or REPLAN
            break
    progress.firings += jumps
    return i


@kernel
def begin(s: Molecules) -> None:
    """Draw the candidates that the first batch takes over."""
    candidates.draw_bits(s.batch[0], s.random)
    for i in range(uint64(SIZE), uint64(SIZE + candidates.LEAD)):
        _find_place(s, s.batch[0], i)
        _find_afresh(s, s.batch[0], i)


@kernel
def advance(s: Molecules, until: float) -> None:
    progress = s.progress[0]
    batch = s.batch[0]
    for _ in range(4 * chemistry.STEPS_PER_CALL // SIZE):
        if batch.read == SIZE:
            progress.time = batch.end
            if s.batches_left[0] <= 0:
                progress.status = REPLAN
                return
            s.batches_left[0] -= 1
            candidates.next_batch(batch, s.random)
        batch.read = _run_batch(s, uint64(batch.read), uint64(candidates.due_by(batch, until)))
        if progress.status != RUNNING:
            progress.time = time_of(batch, batch.read - 1)
            return
        if batch.end > until:
            progress.time = until
            progress.status = REACHED
            return
