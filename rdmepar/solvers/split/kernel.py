"""Steps as stages of tasks: walks; each phase of each sweep of trades; reactions; an audit.

A stage has one task for each block, and they share no count. Every thread runs `work`, and claims the next task once
the stage before it is done. A thread that holds no task holds up no other, which matters on a busy machine.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.intrinsics import atomic_add, atomic_read, atomic_swap
from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.splitmix import splitmix64
from rdmepar.operators.diffusion import walk
from rdmepar.operators.diffusion.exchange import Edges, exchange
from rdmepar.operators.reactions.react import Reactor, react
from rdmepar.system.firing.chemistry import RUNNING
from rdmepar.system.programs.program import execute

# Places in `tickets`, a cache line or two apart.
CLAIMED = 0
DONE = 16
LAST = 32
_SPINS = 100_000  # some 50 us, before a waiting thread goes to sleep

ORDER = np.dtype(
    [(name, np.float64) for name in ("origin", "step", "diffusion", "reaction")]  # the last two: how long in each step
    + [(name, np.int64) for name in ("first", "sweeps", "phases", "taken", "is_shared", "is_timed", "is_triggered")]
    + [("is_outdated", np.int64)]  # whether a total has left the range that the step was chosen for
    + [("key", np.uint64)]
)
POOL = np.dtype(
    [(name, np.float64) for name in ("speed", "least", "most")]  # outside these, its total calls for a new plan
    + [(name, np.int64) for name in ("lattice", "sweeps", "walks")]
)


class Shared(NamedTuple):
    order: np.ndarray
    pools: np.ndarray
    tickets: np.ndarray
    starts: np.ndarray  # of the blocks
    counts: np.ndarray  # (pools, subvolumes)
    arrivals: np.ndarray  # the walkers that have stopped
    scales: np.ndarray  # (reactions, subvolumes)
    totals: np.ndarray
    changed: np.ndarray  # (threads, pools and some padding)
    held: np.ndarray
    edges: Edges
    paths: walk.Paths
    watched: np.ndarray  # the totals, and then the gauges
    watched_bounds: np.ndarray  # (2, watched): outside them, a threshold has come nearer or moved away


class Own(NamedTuple):
    reactor: Reactor
    walkers: walk.Walkers
    scratch: np.ndarray


@subroutine
def _walk_block(shared: Shared, walkers: walk.Walkers, block: int, key: int) -> None:
    order = shared.order[0]
    arrivals = shared.arrivals.reshape(-1)
    count = uint64(0)
    for index, pool in enumerate(shared.pools):
        start = uint64(shared.starts[block])
        end = uint64(shared.starts[block + 1] * pool.walks)
        counts = shared.counts[index]
        first = walk.place_of(pool.lattice, index, shared.counts.shape[1])
        occupied = walkers.occupied[: walk.find_occupied(walkers, counts, start, max(start, end))]
        while len(occupied):
            count, emptied = walk.enlist(walkers, count, counts, occupied, first, pool.speed * order.diffusion)
            occupied = occupied[emptied:]
            while count >= walk.BATCH:
                key = splitmix64(key, 1)
                count = walk.move_batch(shared.paths, walkers, count, key, arrivals, order.is_shared)
    while count:
        key = splitmix64(key, 1)
        count = walk.move_batch(shared.paths, walkers, count, key, arrivals, order.is_shared)


@inlined
def _trade_group(shared: Shared, scratch: np.ndarray, number: int, stage: int, block: int, key: int) -> None:
    order = shared.order[0]
    blocks = len(shared.starts) - 1
    sweep, phase = divmod(stage, order.phases)
    backwards = (number + sweep) % 2 == 1
    phase = order.phases - 1 - phase if backwards else phase
    for index, pool in enumerate(shared.pools):
        if sweep < pool.sweeps:
            group = (pool.lattice * order.phases + phase) * blocks + block
            time = pool.speed * order.diffusion / pool.sweeps
            exchange(shared.edges, group, backwards, shared.counts[index], time, splitmix64(key, index), scratch)


@inlined
def _settle_walkers(shared: Shared, start: int, end: int) -> None:
    for index, pool in enumerate(shared.pools):
        counts = shared.counts[index, start:end]
        arrivals = shared.arrivals[index, start:end]
        for v in range(uint64(len(counts) * pool.walks)):
            counts[v] = arrivals[v]
        arrivals[: len(counts) * pool.walks] = 0


@inlined
def _react_block(shared: Shared, reactor: Reactor, number: int, block: int, key: int) -> None:
    order = shared.order[0]
    clock = reactor.here.clock[0]
    start = shared.starts[block]
    end = shared.starts[block + 1]
    _settle_walkers(shared, start, end)
    if order.reaction > 0:
        clock.start = order.origin + number * order.step
        clock.stop = order.reaction
        clock.end = order.step
        react(reactor, shared.scales, shared.counts, start, end, key, order.is_timed != 0)


@inlined
def _read_gauges(shared: Shared, network: Any) -> None:
    """The totals, and the gauges after them."""
    for pool, total in enumerate(shared.totals):
        shared.watched[pool] = total
    for gauge, pool in enumerate(network.regional_pools):
        total = 0.0
        for v, weight in enumerate(network.regional_weights[gauge]):
            total += weight * shared.counts[pool, v]
        shared.watched[len(shared.totals) + gauge] = total


@subroutine
def _audit(shared: Shared, network: Any, number: int) -> bool:
    """After a step: whether the plan still holds, and no condition has turned true."""
    order = shared.order[0]
    totals = shared.totals
    goes_on = True
    for index, pool in enumerate(shared.pools):
        for changed in shared.changed:
            totals[index] = totals[index] + changed[index]
            changed[index] = 0.0
        goes_on &= pool.least <= totals[index] <= pool.most
    order.taken += 1
    watched = shared.watched
    if len(network.conditions):
        _read_gauges(shared, network)
        for index, total in enumerate(watched):
            goes_on &= shared.watched_bounds[0, index] <= total <= shared.watched_bounds[1, index]
    order.is_outdated = not goes_on
    for index, condition in enumerate(network.conditions):
        code = network.code[condition.code : condition.code_end]
        time = order.origin + number * order.step
        if execute(code, network.values, watched, watched, 1, time + order.reaction, network.registers[0]) == 0:
            shared.held[index] = False
        elif not shared.held[index]:
            order.is_triggered = True
    return goes_on and not order.is_triggered


@inlined
def _do(shared: Shared, own: Own, ticket: int) -> bool:
    """False to stop all threads."""
    order = shared.order[0]
    trading = order.sweeps * order.phases
    stage, block = divmod(ticket, len(shared.starts) - 1)
    number, stage = divmod(stage, trading + 3)
    number += order.first
    key = splitmix64(order.key, number)
    if stage == 0:
        _walk_block(shared, own.walkers, block, splitmix64(splitmix64(key, 0), block))
    elif stage <= trading:
        _trade_group(shared, own.scratch, number, stage - 1, block, splitmix64(key, 1 + stage))
    elif stage == trading + 1:
        _react_block(shared, own.reactor, number, block, splitmix64(key, 1))
    elif block == 0:
        return _audit(shared, own.reactor.here.network, number)
    return own.reactor.here.report[0].status == RUNNING


@kernel
def work(shared: Shared, own: Own) -> bool:
    """True when all is done; False after waiting for a while."""
    tickets = shared.tickets
    blocks = len(shared.starts) - 1
    spins = 0
    while spins < _SPINS:
        ticket = atomic_read(tickets, CLAIMED)
        is_ready = atomic_read(tickets, DONE) >= ticket - ticket % blocks
        if ticket >= atomic_read(tickets, LAST):
            return True
        if is_ready and atomic_swap(tickets, CLAIMED, ticket, ticket + 1):
            if not _do(shared, own, ticket):
                atomic_add(tickets, LAST, -(2**40) - ticket)
            atomic_add(tickets, DONE, 1)
            spins = 0
        spins += 1
    return False
