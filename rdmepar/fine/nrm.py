"""`nrm`: the exact solver whose path is a function of the seed alone, wherever it is started or stopped."""

import functools
import math
from typing import Any

import numpy as np

from rdmepar.fine import nrm_kernel
from rdmepar.fine.calendar import BUCKET_SIZE, CURSOR, KEYS, POINT, Calendar
from rdmepar.fine.measure import CHANNEL, CLOCK, Measure
from rdmepar.fine.memory import aligned
from rdmepar.fine.sampler import Sampler, jumps_of
from rdmepar.system.system import System

_LONGEST_WINDOW = 2.0**16  # s; with no jumps there is nothing to gain from the floor, and the bands do the work
_LAST_MARK = 2**64 - 1


@functools.lru_cache(maxsize=2)
def window_length(system: System) -> float:
    """A few jumps for each occupied channel at the start. Any length is exact, but the path depends on it."""
    leaving = system.diffusion.leaving
    at_least_one = system.sizes / np.maximum(system.sizes.sum(axis=0), 1e-300)
    counts = np.maximum(system.counts(system.expected_start), at_least_one)
    rate = (counts * leaving).sum()
    if rate == 0:
        return _LONGEST_WINDOW
    occupied = -np.expm1(-counts)
    crowding = counts.sum() / occupied.sum()
    reactions = (occupied.mean(axis=1) @ (system.geometry > 0)).sum()
    points = min(1 + math.sqrt(crowding), 4) * (occupied.sum() + reactions / 2) + 20
    return min(2.0 ** round(math.log2(points / rate)), _LONGEST_WINDOW)


class Nrm(Sampler):
    def __init__(self, system: System, seed: int) -> None:
        super().__init__(system, seed)
        subvolumes, self._pools = system.shape
        self._width = self._pools + system.geometry.shape[1]
        self.window = window_length(system)
        count = subvolumes * self._width
        clock = np.zeros(1, CLOCK)
        clock["key0"], clock["key1"], clock["length"] = *self.key, self.window
        self._measure = Measure(
            clock, aligned(count, CHANNEL), np.zeros(-(-count // 64), np.uint64), np.zeros(count, np.uint64)
        )
        self._channels = self._measure.channels.reshape(subvolumes, self._width)
        self._calendar = _calendar(1, 1024)

    def counts(self) -> np.ndarray:
        return self._channels["count"][:, : self._pools].copy()

    def facts(self) -> dict[str, Any]:
        return {"window": self.window}

    def _recall(self, memory: np.ndarray) -> None:
        self._measure.clock["time"], self._measure.clock["mark"] = self.time, _LAST_MARK

    def _plan(self, counts: np.ndarray) -> None:
        measure, channels, clock = self._measure, self._channels, self._measure.clock[0]
        if self.time > clock["time"]:
            clock["time"], clock["mark"] = self.time, _LAST_MARK
        clock["window"], clock["stamp"] = self.time // self.window, 0
        channels["stamp"] = 0
        channels["count"][:, : self._pools] = counts
        channels["scale"] = np.hstack([self.system.diffusion.leaving, self.coefficients]) * self.window
        measure.armed[:] = 0
        measure.active[:] = _LAST_MARK
        measure.active[-1] >>= np.uint64(-channels.size % 64)
        self._make_room(counts)
        reciprocal = min(2**64 // self._width + 1, _LAST_MARK)
        self._state = nrm_kernel.Nrm(
            *(self.progress, self.network, jumps_of(self.system), measure, self._calendar),
            *(measure.channels.view(np.float64), self.totals, self.held),
            *np.array([self._pools, self._width, reciprocal], np.uint64),
        )
        self._is_new = True

    def _make_room(self, counts: np.ndarray) -> None:
        calendar, cursor = self._calendar, self._calendar.cursor[0]
        jumps = np.minimum(counts * self.system.diffusion.leaving * self.window, 32).sum()
        points = max(int(cursor["pushed"]), int(jumps))
        buckets, heap = points // nrm_kernel.POINTS_PER_BUCKET + 1, int(cursor["heap_size"])
        if buckets > len(calendar.fill) or heap > len(calendar.heap):
            self._calendar = calendar = _calendar(
                max(2 * buckets, len(calendar.fill)), max(2 * heap, len(calendar.heap))
            )
        calendar.cursor["heap_size"], calendar.cursor["pushed"] = 0, points

    def _run(self, until: float) -> None:
        is_new, self._is_new = self._is_new, False
        nrm_kernel.advance(self._state, until, is_new)


def _calendar(buckets: int, heap_size: int) -> Calendar:
    return Calendar(
        np.zeros(1, CURSOR),
        aligned((buckets + 2) * BUCKET_SIZE, POINT),  # the kernel looks two buckets ahead
        np.zeros(buckets, np.uint8),
        aligned(KEYS, np.dtype(np.int32)),
        np.zeros(BUCKET_SIZE, np.uint64),
        aligned(heap_size, POINT),
    )
