"""The test of a join: each slow or scarce quantity by itself, against the noise that one slice adds to it.

That noise is the least of Poisson's and of what the firings in a slice could add, so a conserved quantity has none and
must agree exactly. The quantities are totals, blocks of space, and subvolumes. Among the totals are those that only
the slower reactions change, which would else hide behind the fast ones' noise. A small pocket would hide behind the
bulk in the same way, so the sums whose noise outlasts a head are tested too.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.methods.parareal.blocks import halvings
from rdmepar.methods.parareal.overlap.coarse import MeanField
from rdmepar.methods.parareal.overlap.modes import noise_added, slow_sums
from rdmepar.system.conservation import conservation_laws
from rdmepar.system.firing.chemistry import propensities
from rdmepar.system.firing.conditions import agree_on_events
from rdmepar.system.state import State
from rdmepar.system.system import System

_FEW = 20  # molecules of a pool, below which they must agree one by one
_LEAST_VARIANCE = 0.25
_STRICTER_ON_TOTALS = 2  # users measure these most; and a slow one that slips through loses its variance
# In a slice.
_STRICTER_ON_FAST_TOTALS = 1.5
_TURNOVERS_OF_A_FAST_TOTAL = 50
_BLOCKS_WITHOUT_ALLOWANCE = 12  # the worst of more gaps than these is larger by chance alone, as sqrt(log)
_TIERS = 8  # of reactions, each ten times slower than the last
_MOST_UNKNOWNS_AT_EACH_JOIN = 2000  # for which finding the slow sums costs some tens of milliseconds
_LENIENCE_ON_ONE_SUBVOLUME = 7  # a gap of 4 deviations in one alone is then refused; chance does not make that


class Heads(NamedTuple):
    """What tells which noise the heads of a run do not forget."""

    overlap: float
    typical: MeanField
    span: float  # of the run


class JoinTest:
    def __init__(self, system: System, heads: Heads | None = None) -> None:
        self._heads = heads
        self._slow_sums: dict[bytes, np.ndarray] = {}  # by the parameters, which events may change
        self._system = system
        levels = halvings(system.points)
        self._blocks = sp.vstack(levels[1:] or levels, "csr")
        self._squared_changes = system.stoichiometry.power(2)
        self._laws: dict[bytes, sp.csr_matrix] = {}

    def mismatch(self, time: float, first: State, second: State, span: float) -> float:
        """The worst gap between two states, in deviations of the noise over `span`."""
        system = self._system
        one = first.counts
        other = second.counts
        is_scarce = np.minimum(one.sum(axis=0), other.sum(axis=0)) < _FEW
        if np.any(one[:, is_scarce] != other[:, is_scarce]) or not agree_on_events(system, time, first, second):
            return math.inf
        counts = (one + other) / 2

        firings = span * np.mean([propensities(system, time, state) for state in (first, second)], axis=0)
        totals = self._slow_totals(firings.sum(axis=0))
        changes = (totals @ system.stoichiometry).power(2) @ firings.sum(axis=0)
        variances = np.minimum(totals.power(2) @ counts.sum(axis=0) + _LEAST_VARIANCE, changes)
        stricter = np.where(
            changes > _TURNOVERS_OF_A_FAST_TOTAL * variances, _STRICTER_ON_FAST_TOTALS, _STRICTER_ON_TOTALS
        )
        in_total = _ratio(np.square(stricter * (totals @ (one - other).sum(axis=0))), variances)

        jumps = 2 * span * system.diffusion.leaving * self._evened(counts)
        changes = jumps + (self._squared_changes @ firings.T).T
        variances = np.minimum(self._blocks @ counts + _LEAST_VARIANCE, self._blocks @ changes)
        allowance = math.log(
            max(int(np.count_nonzero(variances)), _BLOCKS_WITHOUT_ALLOWANCE), _BLOCKS_WITHOUT_ALLOWANCE
        )
        in_blocks = _ratio(np.square(self._blocks @ (one - other)), variances) / allowance
        in_subvolumes = _ratio(np.square(one - other).sum(axis=0), np.minimum(counts, changes).sum(axis=0))
        in_one_subvolume = _ratio(np.square((one - other) / _LENIENCE_ON_ONE_SUBVOLUME), counts + _LEAST_VARIANCE)
        in_slow_sums = self._in_slow_sums(MeanField(time, first.with_counts(counts)), one - other, firings, span)
        return math.sqrt(max(in_total, in_blocks, in_subvolumes, in_one_subvolume, in_slow_sums))

    def _in_slow_sums(self, middle: MeanField, gaps: np.ndarray, firings: np.ndarray, span: float) -> float:
        """The mean square of their gaps, over that of their noise."""
        if self._heads is None or not gaps.any():
            return 0.0
        counts = middle.state.counts
        squared_gap = variance = 0.0
        for weights in self._slow_sums_near(middle, self._heads):
            squared_gap += (weights * gaps).sum() ** 2
            # A sum that outlasts whole slices loses what a join takes from it for good, as a slow total does.
            in_a_slice = noise_added(self._system, weights, counts, firings, span) / _STRICTER_ON_TOTALS**2
            variance += min((weights**2 * counts).sum(), in_a_slice)
        return squared_gap / (variance + 1e-100)

    def _slow_sums_near(self, middle: MeanField, heads: Heads) -> np.ndarray:
        """A large model with constant rates has them from one typical state, as joins are the serial part of a run."""
        system = self._system
        settings = middle.state.settings()
        is_typical = system.sizes.size > _MOST_UNKNOWNS_AT_EACH_JOIN and not system.is_timed
        if is_typical and settings in self._slow_sums:
            return self._slow_sums[settings]
        counts = (heads.typical if is_typical else middle).state.counts
        firings = heads.span * propensities(system, middle.time, middle.state.with_counts(np.ceil(counts))).sum(axis=0)
        found = slow_sums(system, MeanField(middle.time, middle.state.with_counts(counts)), firings, heads.overlap)
        if is_typical:
            self._slow_sums[settings] = found
        return found

    def size(self, perturbations: np.ndarray, counts: np.ndarray) -> float:
        """The typical `mismatch` of these perturbations, on Poisson's scale."""
        fields = perturbations.reshape(-1, *counts.shape)
        poisson = counts.sum(axis=0) + _LEAST_VARIANCE
        in_total = _STRICTER_ON_TOTALS**2 * np.square(fields.sum(axis=1)).mean(axis=0) / poisson
        in_blocks = np.mean([np.square(self._blocks @ field) for field in fields], axis=0)
        in_subvolumes = np.square(fields).sum(axis=1).mean(axis=0) / poisson
        parts = in_total, in_blocks / (self._blocks @ counts + _LEAST_VARIANCE), in_subvolumes
        return math.sqrt(np.max([part.max() for part in parts]))

    def _evened(self, counts: np.ndarray) -> np.ndarray:
        """An empty subvolume has its share of the jumps too."""
        sizes = self._system.sizes
        return np.maximum(counts, counts.sum(axis=0) * sizes / (sizes.sum(axis=0) + 1e-300))

    def _slow_totals(self, firings: np.ndarray) -> sp.csr_matrix:
        """(totals, pools): each pool, and for each tier of speed, what the faster reactions conserve."""
        cuts = firings.max(initial=0) * 10.0 ** -np.arange(0.5, _TIERS)
        tiers = [np.zeros(len(firings), bool), *(firings > cut for cut in cuts), np.ones(len(firings), bool)]
        distinct = {is_fast.tobytes(): is_fast for is_fast in tiers}
        for key in distinct.keys() - self._laws.keys():
            self._laws[key] = conservation_laws(self._system.stoichiometry[:, np.flatnonzero(distinct[key])])
        return sp.vstack([self._laws[key] for key in distinct], "csr")


def _ratio(squared_gaps: np.ndarray, variances: np.ndarray) -> float:
    return float((squared_gaps / (variances + 1e-100)).max(initial=0))
