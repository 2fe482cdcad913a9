"""`nrm`: the exact solver whose path is a function of the seed alone, wherever it is started or stopped."""

import math

import numpy as np

from rdmepar.fine import nrm_kernel
from rdmepar.fine.calendar import emptied, make_calendar
from rdmepar.fine.memory import aligned
from rdmepar.fine.rate_units import reaction_units
from rdmepar.fine.sampler import Sampler, jumps_of
from rdmepar.system.system import System

_LAST_LABEL = 2**64 - 1
_STANDSTILL = 1e-200  # 1/s


class Nrm(Sampler):
    STREAM = "Nrm"

    def __init__(self, system: System, seed: int) -> None:
        super().__init__(system, seed)
        subvolumes, self._pools = system.shape
        units = np.hstack([system.diffusion.leaving, reaction_units(system)])
        self._channels = aligned(units.size, nrm_kernel.CHANNEL).reshape(subvolumes, -1)
        self._channels["wait"] = 1 / np.maximum(units, _STANDSTILL)
        self._last_point = np.zeros(1, nrm_kernel.NOW)
        self._calendar = make_calendar(units.size + 256, 1024)

    def counts(self) -> np.ndarray:
        return self._channels["count"][:, : self._pools].copy()

    def _recall(self, memory: np.ndarray) -> None:
        self._last_point[0] = self.time, _LAST_LABEL

    def _plan(self, counts: np.ndarray) -> None:
        channels, pools = self._channels, self._pools
        if self.time > self._last_point["time"][0]:
            self._last_point[0] = self.time, _LAST_LABEL
        channels["count"][:, :pools] = counts
        channels["count"][:, pools:] = self.coefficients / reaction_units(self.system)
        channels["armed"], channels["covered"] = 0, np.where(channels["wait"] < 1 / _STANDSTILL, 0, math.inf)
        self._calendar = emptied(self._calendar)
        width = channels.shape[1]
        self._state = nrm_kernel.Nrm(
            *(self.progress, self._last_point, self.network, jumps_of(self.system), self._calendar),
            *(channels.ravel(), channels.ravel().view(np.float64), self.totals, self.held, self.key[0]),
            *np.array([pools, width, min(2**64 // width + 1, _LAST_LABEL)], np.uint64),
        )
        self._is_new = True

    def _run(self, until: float) -> None:
        is_new, self._is_new = self._is_new, False
        nrm_kernel.advance(self._state, until, is_new)
