"""The fastest kernel of `ssa`: pick a molecule from a list, and let it jump, react or do nothing.

The list is cut into classes by how fast a molecule can act where it now is. A class has a fixed number of places, some
of them holes, and each place is picked at the class's rate. So candidates come at a constant total rate whatever
happens, and can be drawn in batches and fetched ahead of their turn.

A slot is a pool in a subvolume. A reaction is started by a molecule of its leading reactant, and is thinned against a
bound that holds while no count passes its cap. Molecules that a reaction uses up stay listed as ghosts. Since all in a
slot are alike, a picked one is a ghost with the chance ghosts / (ghosts + count), and only then leaves the list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from rdmepar.fine import chemistry
from rdmepar.fine.alias import draw, entry_for
from rdmepar.fine.chemistry import REACHED, REPLAN, RUNNING
from rdmepar.fine.intrinsics import multiply_wide, prefetch
from rdmepar.fine.random import exponential, next_word, uniform
from rdmepar.jit import kernel, step, subroutine
from rdmepar.system.network import Network

BATCH = 64
_ENTRIES_IN_CACHE = 30_000
SLOT = np.dtype(
    [
        ("jump", np.float64),  # the rate at which one molecule leaves
        ("reach", np.float32),  # at least that and the rates of all the reactions that it may start
        ("count", np.int32),
        ("ghosts", np.int32),
        ("cap", np.int32),
        ("row", np.uint32),  # of destinations
        ("length", np.uint16),
        ("rank", np.uint16),  # the class; 0 where molecules never act, and are not listed
    ]
)
CLASS = np.dtype([("rate", np.float64), ("start", np.uint64), ("size", np.uint64), ("holes", np.uint64)])
CURSOR = np.dtype([("mean_wait", np.float64), ("last_time", np.float64), ("read", np.int64), ("batches", np.int64)])


class Batch(NamedTuple):
    random: np.ndarray  # (4, BATCH)
    words: np.ndarray  # (5, BATCH): for the wait, the class, the place, the destination and the ghosts
    times: np.ndarray
    heights: np.ndarray
    places: np.ndarray
    origins: np.ndarray  # the slot that was in each place when the batch was drawn
    arrivals: np.ndarray  # where it would jump to


class Molecules(NamedTuple):
    progress: np.ndarray
    cursor: np.ndarray
    network: Network
    batch: Batch
    slots: np.ndarray  # and one more at the end, which stands for a hole
    listed: np.ndarray  # the slot of the molecule in each place
    holes: np.ndarray  # for each class, a stack of its empty places
    classes: np.ndarray  # class 0 is one place that stands for all the sources
    class_table: np.ndarray
    destinations: np.ndarray
    scales: np.ndarray  # (subvolumes, reactions)
    led: np.ndarray  # the reactions that each pool starts
    led_at: np.ndarray
    leads: np.ndarray  # for each reaction, the factor that stands for the molecule that starts it
    sources: np.ndarray  # an alias row over (subvolume, reaction)
    totals: np.ndarray
    held: np.ndarray
    pools: int


@step
def _list(s: Molecules, index: int, rank: int) -> None:
    group = s.classes[rank]
    if rank == 0:
        return
    if group.holes == 0:
        s.progress[0].status = REPLAN
        return
    group.holes -= uint64(1)
    s.listed[s.holes[group.start + group.holes]] = index


@step
def _unlist(s: Molecules, place: int, rank: int) -> None:
    group = s.classes[rank]
    s.listed[place] = len(s.slots) - 1
    s.holes[group.start + group.holes] = place
    group.holes += uint64(1)


@step
def _jump(s: Molecules, place: int, index: int, arrival: int) -> bool:
    """The molecule swaps places with a hole of its new class. False if there was none, or a cap is passed."""
    here, there = s.slots[index], s.slots[arrival]
    old, new = s.classes[here.rank], s.classes[there.rank]
    old_holes, new_holes, arrived = old.holes, new.holes, there.count + 1
    moves = uint64(here.rank != there.rank)
    old_top, hole = old.start + old_holes, s.holes[new.start + new_holes - uint64(1)]
    is_sound = (arrived <= there.cap) & (new_holes > 0)
    here.count -= 1
    there.count = arrived
    old.holes, new.holes = old_holes + moves, new_holes - moves
    s.holes[old_top] = place
    s.listed[place] = len(s.slots) - 1
    s.listed[hole if moves else uint32(place)] = arrival
    return is_sound


@step
def _fire(s: Molecules, v: int, r: int) -> None:
    progress, reaction = s.progress[0], s.network.reactions[r]
    for change in s.network.terms[reaction.changes : reaction.changes_end]:
        index = uint64(v * s.pools) + change.pool
        slot, amount = s.slots[index], int64(change.amount)
        slot.count += amount
        revived = min(amount, slot.ghosts) if slot.rank else 0  # negative where molecules are used up
        slot.ghosts -= revived
        for _ in range(amount - revived if slot.rank else 0):
            _list(s, index, slot.rank)
        if slot.count > slot.cap:
            progress.status = REPLAN
    progress.events += 1
    chemistry.watch_conditions(s.network, r, s.totals, s.held, progress)


@step
def _rate_for_one(s: Molecules, v: int, r: int) -> float:
    reaction, rate = s.network.reactions[r], s.scales[v, r]
    for i in range(reaction.factors, reaction.factors_end):
        if i != s.leads[r]:
            factor = s.network.terms[i]
            rate *= max(s.slots[uint64(v * s.pools) + factor.pool].count - factor.amount, 0.0)
    return rate


@step
def _try_reactions(s: Molecules, index: int, height: float) -> None:
    v, pool = divmod(uint32(index), uint32(s.pools))
    for r in s.led[s.led_at[pool] : s.led_at[pool + 1]]:
        height -= _rate_for_one(s, v, r)
        if height < 0:
            _fire(s, v, r)
            return


@subroutine
def _fire_source(s: Molecules, word: int) -> None:
    v, r = divmod(draw(s.sources, 0, len(s.sources), word), s.scales.shape[1])
    _fire(s, v, r)


@step
def _is_ghost(s: Molecules, slot: Any, i: int) -> bool:
    return int64(multiply_wide(s.batch.words[4, i], slot.ghosts + slot.count)[0]) < slot.ghosts


@step
def _draw_batch(s: Molecules) -> None:
    batch, cursor = s.batch, s.cursor[0]
    for use in range(5):
        for i in range(BATCH):
            batch.words[use, i] = next_word(batch.random, i)
    mean_wait, time = cursor.mean_wait, cursor.last_time
    for i in range(BATCH):
        batch.times[i] = exponential(batch.words[0, i]) * mean_wait
    elapsed = 0.0
    for i in range(BATCH):
        elapsed += batch.times[i]
        batch.times[i] = time + elapsed
        group = s.classes[uint64(draw(s.class_table, 0, len(s.class_table), batch.words[1, i]))]
        offset, rest = multiply_wide(batch.words[2, i], group.size)
        batch.places[i], batch.heights[i] = group.start + offset, uniform(rest) * group.rate
        prefetch(s.listed, group.start + offset)
    cursor.last_time, cursor.read = time + elapsed, 0
    cursor.batches -= 1


@step
def _arrival(s: Molecules, index: int, word: int) -> int:
    slot = s.slots[index]
    return uint32(int64(index) + draw(s.destinations, slot.row, slot.length, word) * s.pools)


@step
def _look_ahead(s: Molecules) -> None:
    """Work out where each candidate would jump, as things stand. Each pass uses what the one before it fetched."""
    batch, words = s.batch, s.batch.words[3]
    for i in range(BATCH):
        batch.origins[i] = s.listed[batch.places[i]]
        prefetch(s.slots, batch.origins[i])
    for i in range(BATCH if len(s.destinations) > _ENTRIES_IN_CACHE else 0):
        slot = s.slots[batch.origins[i]]
        prefetch(s.destinations, entry_for(slot.row, slot.length, words[i]))
    for i in range(BATCH):
        batch.arrivals[i] = _arrival(s, batch.origins[i], words[i])
        prefetch(s.slots, batch.arrivals[i])


@step
def _run_batch(s: Molecules, first: int, last: int) -> int:
    """Gives where it stopped: at `last`, or after a candidate that needs Python."""
    progress, batch, jumps, i = s.progress[0], s.batch, 0, first
    while i < last:
        place, height, index, arrival = batch.places[i], batch.heights[i], batch.origins[i], batch.arrivals[i]
        if s.listed[place] != index:
            index = s.listed[place]
            arrival = _arrival(s, index, batch.words[3, i])
        slot, goes_on = s.slots[index], True
        if _is_ghost(s, slot, i):
            slot.ghosts -= 1
            _unlist(s, place, slot.rank)
        elif height < slot.jump:
            jumps += 1
            goes_on = _jump(s, place, index, arrival)
        elif height < slot.reach or place == 0:
            progress.time = batch.times[i]
            if place == 0:
                _fire_source(s, batch.words[3, i])
            else:
                _try_reactions(s, index, height - slot.jump)
            goes_on = progress.status == RUNNING
        i += uint64(1)
        if not goes_on:
            progress.status = progress.status or REPLAN
            break
    progress.events += jumps
    return i


@kernel
def advance(s: Molecules, until: float) -> None:
    progress, cursor, times = s.progress[0], s.cursor[0], s.batch.times
    for _ in range(4 * chemistry.STEPS_PER_CALL // BATCH):
        if cursor.read == BATCH:
            if cursor.batches <= 0:
                progress.status = REPLAN
                return
            _draw_batch(s)
            _look_ahead(s)
        last = BATCH
        while last > cursor.read and times[last - 1] > until:
            last -= 1
        if last == cursor.read:
            progress.time, progress.status = until, REACHED
            return
        cursor.read = _run_batch(s, uint64(cursor.read), uint64(last))
        progress.time = times[cursor.read - 1]
        if progress.status != RUNNING:
            return


@kernel
def fill_list(slots: np.ndarray, classes: np.ndarray, listed: np.ndarray, holes: np.ndarray) -> None:
    listed[:] = len(slots) - 1
    for group in classes:
        group.holes = group.size
        for i in range(group.size):
            holes[group.start + i] = group.start + group.size - i - uint64(1)
    for index, slot in enumerate(slots):
        group = classes[slot.rank]
        for _ in range(slot.count if slot.rank else 0):
            group.holes -= uint64(1)
            listed[holes[group.start + group.holes]] = index
