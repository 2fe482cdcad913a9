"""Gibson and Bruck's next-reaction method on fractional states: the coupling that Engblom's experiments ran.

Each channel has one stream of exponential waits for each start time, so a small change of the starting state moves the
events a little, where `nrm` would add or drop some.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.alias import JumpTable, destination
from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.random import exponential, philox
from rdmepar.solvers.sampler import Sampler, jumps_of
from rdmepar.system.amounts import derive
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network

_CHANNEL = np.dtype(
    [
        ("scale", np.float64),
        ("rate", np.float64),
        ("wait", np.float64),  # of the channel's own unit-rate clock, still to run at `since`
        ("since", np.float64),
        ("due", np.float64),
        ("mark", np.uint64),
        ("drawn", np.int64),
        ("place", np.int64),  # in the heap
    ]
)


class _State(NamedTuple):
    progress: np.ndarray
    network: Network
    jumps: JumpTable
    key: int  # from the seed and the start time
    channels: np.ndarray
    heap: np.ndarray
    counts: np.ndarray
    moments: np.ndarray  # the sum of each change of a count times its time
    totals: np.ndarray
    held: np.ndarray
    pools: int
    width: int


@subroutine
def _reposition(channels: np.ndarray, heap: np.ndarray, c: int) -> None:
    place = channels[c].place
    due = channels[c].due
    while True:
        other = (place - 1) // 2
        if place == 0 or channels[heap[other]].due <= due:
            other = 2 * place + 1
            if other + 1 < len(heap) and channels[heap[other + 1]].due < channels[heap[other]].due:
                other += 1
            if other >= len(heap) or channels[heap[other]].due >= due:
                break
        heap[place] = heap[other]
        channels[heap[place]].place = place
        place = other
    heap[place] = c
    channels[c].place = place


@inlined
def _wind(s: _State, c: int) -> None:
    channel = s.channels[c]
    wait, channel.mark = philox(s.key, c, channel.drawn)
    channel.wait = exponential(wait)
    channel.since = s.progress[0].time
    channel.drawn += 1


@inlined
def _reschedule(s: _State, v: int, j: int) -> None:
    progress = s.progress[0]
    channel = s.channels[v * s.width + j]
    base = v * s.pools
    channel.wait = max(channel.wait - channel.rate * (progress.time - channel.since), 0.0)
    channel.since = progress.time
    if j < s.pools:
        channel.rate = channel.scale * s.counts[base + j] if s.counts[base + j] >= 1 else 0.0
    else:
        channel.rate = chemistry.propensity(s.network, j - s.pools, v, s.counts, base, 1, channel.scale, 0.0, progress)
    if channel.rate * progress.time > chemistry.MOST_WAITS:
        chemistry.report_fault(progress, chemistry.TOO_FAST, j - s.pools, v, channel.rate)
    channel.due = progress.time + channel.wait / channel.rate if channel.rate > 0 else math.inf
    _reposition(s.channels, s.heap, v * s.width + j)


@subroutine
def _after_change(s: _State, v: int, pool: int, amount: float) -> None:
    s.moments[v * s.pools + pool] += amount * s.progress[0].time
    _reschedule(s, v, pool)
    for i in range(s.network.dependents_at[pool, 0], s.network.dependents_at[pool, 2]):
        _reschedule(s, v, s.pools + s.network.dependents[i])


@inlined
def _fire(s: _State, v: int, j: int, mark: int) -> None:
    if j < s.pools:
        w = np.int64(destination(s.jumps, v, j, mark))
        for place, amount in ((v, -1.0), (w, 1.0)):
            s.counts[place * s.pools + j] += amount
            _after_change(s, place, j, amount)
        chemistry.watch_jump(s.network, j, v, w, s.totals, s.held, s.progress[0])
        return
    reaction = s.network.reactions[j - s.pools]
    chemistry.fire(s.network, j - s.pools, v, s.counts, v * s.pools, 1, s.progress[0])
    for change in s.network.terms[reaction.changes : reaction.changes_end]:
        _after_change(s, v, np.int64(change.pool), change.amount)
    chemistry.watch_conditions(s.network, j - s.pools, v, s.totals, s.held, s.progress[0])


@kernel
def _advance(s: _State, until: float, is_new: bool) -> None:
    progress = s.progress[0]
    for c in range(len(s.channels) if is_new else 0):
        _wind(s, c)
        _reschedule(s, c // s.width, c % s.width)
    for _ in range(chemistry.STEPS_PER_CALL):
        c = s.heap[0]
        if progress.status != chemistry.RUNNING:
            return
        if s.channels[c].due > until:
            progress.time = until
            progress.status = chemistry.REACHED
            return
        progress.time = s.channels[c].due
        mark = s.channels[c].mark
        progress.firings += 1
        _wind(s, c)
        _fire(s, c // s.width, c % s.width, mark)
        _reschedule(s, c // s.width, c % s.width)


class ClockSolver(Sampler):
    """Not for rates that depend on time."""

    STREAM = "Clock"

    def counts(self) -> np.ndarray:
        return self._state.counts.reshape(self.system.shape).copy()

    def start_average(self) -> None:
        self._state.moments[:] = 0
        self._average_from = self.time, self.counts()

    def average(self) -> np.ndarray:
        """The time average of the counts since `start_average`."""
        start, first = self._average_from
        integral = self.counts() * self.time - first * start - self._state.moments.reshape(self.system.shape)
        return np.maximum(integral / (self.time - start), 0)

    def _plan(self, counts: np.ndarray) -> None:
        scales = np.hstack([self.system.diffusion.leaving, self.coefficients])
        channels = np.zeros(scales.size, _CHANNEL)
        channels["scale"] = scales.ravel()
        channels["due"] = math.inf
        channels["place"] = np.arange(scales.size)
        key = derive(int(self.key[0]), self.time.hex())[0]
        self._state = _State(
            progress=self.progress,
            network=self.network,
            jumps=jumps_of(self.system),
            key=key,
            channels=channels,
            heap=np.arange(scales.size),
            counts=counts.flatten(),
            moments=np.zeros(counts.size),
            totals=self.totals,
            held=self.held,
            pools=counts.shape[1],
            width=scales.shape[1],
        )
        self._is_new = True

    def _run(self, until: float) -> None:
        is_new = self._is_new
        self._is_new = False
        _advance(self._state, until, is_new)
