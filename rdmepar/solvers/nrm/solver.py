"""`nrm`: the exact solver whose path is a function of the seed alone, wherever it is started or stopped."""

import math

import numpy as np

from rdmepar.kernels.memory import aligned
from rdmepar.solvers.nrm import kernel
from rdmepar.solvers.nrm.calendar_queue import emptied, make_calendar
from rdmepar.solvers.nrm.rate_units import reaction_units
from rdmepar.solvers.sampler import Sampler, jumps_of
from rdmepar.system.system import System

_LAST_LABEL = 2**64 - 1
_SPARE_POINTS = 256
_FIRST_HEAP_SIZE = 1024
_STANDSTILL = 1e-200  # 1/s


class NrmSolver(Sampler):
    STREAM = "Nrm"
    IS_KEYED_BY_TIME = True

    def __init__(self, system: System, seed: int) -> None:
        super().__init__(system, seed)
        subvolumes, self._pools = system.shape
        units = np.hstack([system.diffusion.leaving, reaction_units(system)])
        self._channels = aligned(units.size, kernel.CHANNEL).reshape(subvolumes, -1)
        self._channels["wait"] = 1 / np.maximum(units, _STANDSTILL)
        self._last_point = np.zeros(1, kernel.NOW)
        self._calendar = make_calendar(units.size + _SPARE_POINTS, _FIRST_HEAP_SIZE)

    def counts(self) -> np.ndarray:
        return self._channels["count"][:, : self._pools].copy()

    def _recall(self, memory: np.ndarray) -> None:
        self._last_point[0] = self.time, _LAST_LABEL

    def _plan(self, counts: np.ndarray) -> None:
        channels = self._channels
        pools = self._pools
        if self.time > self._last_point["time"][0]:
            self._last_point[0] = self.time, _LAST_LABEL
        channels["count"][:, :pools] = counts
        channels["count"][:, pools:] = self.coefficients / reaction_units(self.system)
        channels["armed"] = 0
        channels["covered"] = np.where(channels["wait"] < 1 / _STANDSTILL, 0, math.inf)
        self._calendar = emptied(self._calendar)
        width = channels.shape[1]
        self._state = kernel.State(
            progress=self.progress,
            now=self._last_point,
            network=self.network,
            jumps=jumps_of(self.system),
            calendar=self._calendar,
            channels=channels.ravel(),
            counts=channels.ravel().view(np.float64),
            totals=self.totals,
            held=self.held,
            key=self.key[0],
            pools=np.uint64(pools),
            width=np.uint64(width),
            reciprocal=np.uint64(min(2**64 // width + 1, _LAST_LABEL)),
        )
        self._is_new = True

    def _run(self, until: float) -> None:
        is_new = self._is_new
        self._is_new = False
        kernel.advance(self._state, until, is_new)
