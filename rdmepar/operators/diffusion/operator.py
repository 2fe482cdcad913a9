"""Diffusion as an operator of `split`. Its stages are the walks, their arrivals, and each phase of each pass
of exchanges.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.splitmix import splitmix64
from rdmepar.operators.diffusion import exchange, walk
from rdmepar.operators.diffusion.layout import DiffusionLayout
from rdmepar.operators.interface import Operator, WorkingState, stage

_WALK, _ARRIVE, _STAGES_OF_WALKS = range(3)
# These are the counters from which a step's key gives the keys of the stages. The reactions have counter 1.
_KEY_OF_WALKS = 0
_KEY_OF_FIRST_EXCHANGE = 2

_POOL = np.dtype(
    [
        ("speed", np.float64),  # the factor on its table of jump rates
        ("table", np.int64),
        ("passes", np.int64),  # of exchanges over all edges in one span; 0 if it walks or stays
        ("walks", np.int64),
    ]
)


class _Arguments(NamedTuple):
    pools: np.ndarray
    counts: np.ndarray  # (pools, subvolumes)
    arrivals: np.ndarray  # likewise: the walkers that have stopped
    paths: walk.Paths
    walkers: walk.Walkers
    edges: exchange.Edges
    scratch: np.ndarray
    stages_of_walks: int  # 0 if no pool walks
    phases: int  # of one pass
    subdomains: int


@subroutine
def _walk(arguments: _Arguments, task: Any) -> None:
    """Take the walking molecules out of a subdomain, and move them in batches until their time is up."""
    walkers = arguments.walkers
    arrivals = arguments.arrivals.reshape(-1)
    key = splitmix64(splitmix64(task.key, _KEY_OF_WALKS), task.subdomain)
    walking = uint64(0)
    for index, pool in enumerate(arguments.pools):
        if not pool.walks:
            continue
        counts = arguments.counts[index]
        first_place = walk.place_of(pool.table, index, len(counts))
        occupied = walkers.occupied[: walk.find_occupied(walkers, counts, uint64(task.first), uint64(task.end))]
        while len(occupied):
            walking, emptied = walk.enlist(walkers, walking, counts, occupied, first_place, pool.speed * task.span)
            occupied = occupied[emptied:]
            while walking >= walk.BATCH:
                key = splitmix64(key, 1)
                walking = walk.move_batch(arguments.paths, walkers, walking, key, arrivals, task.is_threaded)
    while walking:
        key = splitmix64(key, 1)
        walking = walk.move_batch(arguments.paths, walkers, walking, key, arrivals, task.is_threaded)


@inlined
def _arrive(arguments: _Arguments, task: Any) -> None:
    """Put the walkers that have stopped in a subdomain back among its counts."""
    for index, pool in enumerate(arguments.pools):
        if pool.walks:
            counts = arguments.counts[index, task.first : task.end]
            arrivals = arguments.arrivals[index, task.first : task.end]
            for v in range(uint64(len(counts))):
                counts[v] = arrivals[v]
            arrivals[:] = 0


@inlined
def _exchange(arguments: _Arguments, task: Any, turn: int) -> None:
    """Exchange molecules over one group of edges. Every other pass runs backwards, which makes two of them
    symmetric.
    """
    number_of_pass, phase = divmod(turn, arguments.phases)
    is_backwards = (task.number + number_of_pass) % 2 == 1
    if is_backwards:
        phase = arguments.phases - 1 - phase
    key = splitmix64(task.key, _KEY_OF_FIRST_EXCHANGE + turn)
    for index, pool in enumerate(arguments.pools):
        if number_of_pass < pool.passes:
            group = (pool.table * arguments.phases + phase) * arguments.subdomains + task.subdomain
            time = pool.speed * task.span / pool.passes
            counts = arguments.counts[index]
            exchange.exchange(
                arguments.edges, group, is_backwards, counts, time, splitmix64(key, index), arguments.scratch
            )


def _diffuse(arguments: _Arguments, task: Any) -> bool:
    if task.stage >= arguments.stages_of_walks:
        _exchange(arguments, task, task.stage - arguments.stages_of_walks)
    elif task.stage == _WALK:
        _walk(arguments, task)
    else:
        _arrive(arguments, task)
    return True


class Diffusion(Operator):
    """Moves all mobile molecules.

    Attributes:
        age: The time from the start of the path, or from its last event, to the start of the epoch.
    """

    bind = stage(_diffuse)

    def __init__(self, layout: DiffusionLayout, threads: int) -> None:
        self.age = 0.0
        self._layout = layout
        self._threads = threads
        self._pools = np.zeros(len(layout.jumps.speeds), _POOL)
        self._pools["speed"] = layout.jumps.speeds
        self._pools["table"] = layout.jumps.table_of
        self._phases = len(layout.subdomains.groups)
        self._stages_of_walks = 0

    def prepare(self, span: float, totals: np.ndarray) -> int:
        if not self._layout.jumps.tables:
            return 0
        transport = self._layout.transport(totals, span, self.age)
        self._pools["walks"] = transport.walks
        self._pools["passes"] = transport.passes
        self._stages_of_walks = _STAGES_OF_WALKS if transport.walks.any() else 0
        return self._stages_of_walks + int(transport.passes.max()) * self._phases

    def arguments(self, state: WorkingState, thread: int, changed: np.ndarray) -> _Arguments:
        layout = self._layout
        # The tables of a way that no pool takes are never made, as they are large.
        return _Arguments(
            pools=self._pools,
            counts=state.counts,
            arrivals=self._arrivals,
            paths=layout.paths if self._stages_of_walks else self._no_paths,
            walkers=self._walkers[thread],
            edges=layout.edges if self._pools["passes"].any() else self._no_edges,
            scratch=self._scratch[thread],
            stages_of_walks=self._stages_of_walks,
            phases=self._phases,
            subdomains=len(layout.subdomains.starts) - 1,
        )

    @functools.cached_property
    def _arrivals(self) -> np.ndarray:
        return np.zeros((len(self._pools), len(self._layout.subdomains.permutation)), np.int32)

    @functools.cached_property
    def _walkers(self) -> list[walk.Walkers]:
        largest = np.diff(self._layout.subdomains.starts).max()
        return [walk.make_walkers(largest) for _ in range(self._threads)]

    @functools.cached_property
    def _scratch(self) -> list[np.ndarray]:
        return [exchange.make_scratch() for _ in range(self._threads)]

    @functools.cached_property
    def _no_paths(self) -> walk.Paths:
        return walk.make_paths([], len(self._layout.subdomains.permutation))

    @functools.cached_property
    def _no_edges(self) -> exchange.Edges:
        return exchange.make_edges([], self._layout.subdomains)
