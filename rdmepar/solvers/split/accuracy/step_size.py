"""The step that a model needs in a given state: the shortest that any of these allows.

- A mobile molecule should react in a small share of the steps, or its range comes out wrong.
- Where a reaction is not spread evenly, as at a source, a clamp or a gene, diffusion must follow it closely.
- A reaction that reads such a gradient must keep its rate, however steeply it depends on the count.
- Pairs must not react nearly every time that they share a subvolume.
- Molecules that are born side by side must part before they react too often: see `births`.
- A reaction must not fire again and again on counts that diffusion would have changed: see `bursts`.
- What an event's condition reads must change little in a step, and less near a threshold: see `thresholds`.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.kernels.jit import kernel
from rdmepar.operators.diffusion.layout import Layout
from rdmepar.operators.reactions.tau_leaping import TURNOVER
from rdmepar.solvers.averages import AverageRates, evenly_by_weight, largest_value
from rdmepar.solvers.split.accuracy import bursts, pairs, thresholds
from rdmepar.solvers.split.accuracy.births import Births
from rdmepar.system.degrees import read_by
from rdmepar.system.network import Network, factors_of, totals_of
from rdmepar.system.system import System

_LIFETIMES = 0.4
# In a source's own subvolumes; more where the noise hides it.
_LOCAL_ERRORS = (0.015, 0.06)
_SHARE_OF_THE_NOISE = 0.15
_PAIR_ERROR = 0.01
_READER_ERROR = 0.015  # in the rate of a reaction that reads a gradient
_STEEPEST_READER = 36  # times the error of the count that it reads
# Of a step that is too long for `births`, before it is tried again.
_LEAST_CUT = 0.85
_MOST_CUT = 0.25
_HARMLESS_JUMPS = 0.02  # in so short a step it does not matter how fast the reactions are
# A longer step would gain nothing.
_MOST_JUMPS = 16
_MOST_SWEEPS = 8
_WATCHED_CHANGE = 0.02
_FIRINGS_PAST_AN_EQUALITY = 0.05
_FEWEST_FIRINGS = 200  # in a step without diffusion, which only bounds the leaps
_SIGNIFICANT = 5  # deviations of a count from its share of the total
_JUMPS_TO_GATHER = 8
_SAMPLES = 32
_TRIED = 2.0 ** -np.arange(0, 16, 0.25)[:, None]  # shares of the longest step


NEAR_A_THRESHOLD = "a threshold of"


class Limit(NamedTuple):
    step: float
    cause: str


@kernel
def _mean_rates(network: Network, scales: np.ndarray, levels: np.ndarray, times: tuple, rates: np.ndarray) -> None:
    """For counts that need not be whole; the largest between two times."""
    flat = levels.reshape(-1)
    for r, reaction in enumerate(network.reactions):
        code = network.code[reaction.code : reaction.code_end]
        row = rates[r]
        for v in range(len(row)):
            row[v] = scales[r, v]
        for factor in network.terms[reaction.factors : reaction.factors_end]:
            for v in range(len(row)):
                row[v] *= levels[factor.pool, v]
        for v in range(len(row) if len(code) else 0):
            if row[v] > 0:
                row[v] *= largest_value(network, reaction, v, flat[v:], len(row), times)


class StepSize:
    """All arrays are by pool or by reaction, and then by subvolume in the blocks' order."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._system = system
        self._layout = layout
        order = layout.blocks.order
        network = system.network
        self._sizes, self._leaving = (table.T[:, order].copy() for table in (system.sizes, system.diffusion.leaving))
        self._is_mobile = layout.lattices.of_pool >= 0
        self.pairs = pairs.correctable_pairs(system)
        self._changes = sp.csr_matrix(system.stoichiometry)
        self._inflows = [rates.T for rates in layout.lattices.rates]
        immobile = abs(self._changes[~self._is_mobile])
        self._families = connected_components(immobile @ immobile.T)[1] if immobile.shape[0] else np.zeros(0, int)
        self._is_unbinding = np.zeros(len(network.reactions), bool)  # its products' fate is the pair's concern
        self._is_unbinding[[r for pair in self.pairs for r in pair.reverse if _is_used_up(network, r)]] = True
        corrected = {r for pair in self.pairs for r in pair.forward}
        read = [factors_of(network, r) + read_by(network, row) for r, row in enumerate(network.reactions)]
        self._uncorrected = {
            r: pools
            for r, pools in enumerate(read)
            if r not in corrected
            and self._is_mobile[pools].any()
            and (len(pools) > 1 or network.reactions[r]["code_end"])
        }
        self._watched = [
            (index, pool) for index, row in enumerate(network.conditions) for pool in read_by(network, row)
        ]
        self._comparisons = thresholds.comparisons_of(system)
        self._watched_pools = np.append(np.arange(len(self._sizes)), network.regional_pools).astype(int)
        self._jumps = np.ones(len(self._watched_pools))  # the most that one firing changes each total and gauge
        if self._comparisons and self._changes.nnz:
            self._jumps = np.maximum(abs(self._changes).max(axis=1).toarray().ravel()[self._watched_pools], 1)
        self._readers: list[list[int]] = [[] for _ in self._sizes]
        for r, pools in enumerate(read):
            for pool in set(pools):
                self._readers[pool].append(r)
        self._has_formula = network.reactions["code_end"] > 0
        self._is_paired = np.zeros(len(network.reactions), bool)
        self._is_paired[list(corrected)] = True
        self._is_paired |= self._is_unbinding
        self._catalysed = bursts.catalysed_reactions(system)
        self._births = None
        if self._is_mobile.any():
            self._births = Births(system, self._leaving, system.geometry.T[:, order], self.pairs)

    def load(self, network: Network, coefficients: np.ndarray) -> None:
        order = self._layout.blocks.order
        self._network = self._layout.reordered(network)
        self._scales = coefficients.T[:, order].copy()
        self._averages: AverageRates | None = None

    @property
    def _average(self) -> AverageRates:
        """Made when first needed, as most models never do."""
        if self._averages is None:
            self._averages = AverageRates(self._network, self._scales)
        self._averages.times = self._times
        return self._averages

    def needed(self, counts: np.ndarray, start: float, end: float, longest: float = math.inf) -> tuple[Limit, float]:
        """For accuracy, from `start` to `end`; and the firings in a second. It need not be told past `longest`."""
        self._longest = longest
        self._times, levels = (start, end), self._levels(counts)
        rates = self._rates(levels)
        limit = Limit(math.inf, "nothing that happens")
        if self._is_mobile.any():
            self._shortest = _MOST_JUMPS / self._layout.jump_rates[self._is_mobile].min()  # so far; it saves work
            self._gradient_steps = np.full(len(levels), np.inf)
            causes = [self._for_transport, self._for_pairs, self._for_laws, self._for_readers]
            causes += [self._for_bursts, self._for_births]
            for found in chain.from_iterable(cause(levels, rates) for cause in causes):
                limit = min(limit, found)
                self._shortest = min(self._shortest, found.step)
            limit = limit._replace(step=max(limit.step, _HARMLESS_JUMPS / self._layout.jump_rates.max()))
        elif rates.any():
            limit = self._for_leaps(levels, rates)
        return min([limit, *self._for_conditions(levels, rates)]), float(rates.sum())

    def near_thresholds(self, counts: np.ndarray, limit: Limit) -> tuple[Limit, np.ndarray | None]:
        """The same limit or a shorter one, for the state last given to `needed`; and the totals for which it holds."""
        if not self._comparisons:
            return limit, None
        totals = totals_of(self._network, counts.T)
        step, watched, bounds = thresholds.clearance(
            self._comparisons, self._network, self._times[0], totals, self._turnovers, self._jumps, limit.step
        )
        if watched >= 0:
            limit = Limit(step, f"{NEAR_A_THRESHOLD} {self._system.pool_names[self._watched_pools[watched]]}")
        return limit, bounds

    def useful(self, totals: np.ndarray) -> Limit:
        """The step past which diffusion costs all of the time."""
        layout = self._layout
        with np.errstate(divide="ignore"):
            steps = _MOST_JUMPS / layout.jump_rates
        sweeps = layout.transport(totals, steps.min())[1] if self._is_mobile.any() else 0
        steps = np.where(sweeps, np.minimum(_MOST_SWEEPS * layout.longest_sweeps, steps), steps)
        return Limit(float(steps.min()), f"the diffusion of {self._system.pool_names[steps.argmin()]}")

    def corrected_scales(self, step: float) -> np.ndarray:
        scales = self._scales.copy()
        for pair in self.pairs:
            rates, jumps, dimension = self._meeting(pair)
            scales[pair.forward + pair.reverse] *= pairs.gain(step * rates, step * jumps, dimension)
        return scales

    def _rates(self, levels: np.ndarray) -> np.ndarray:
        rates = np.empty_like(self._scales)
        _mean_rates(self._network, self._scales, levels, self._times, rates)
        return rates

    def _levels(self, counts: np.ndarray) -> np.ndarray:
        """Mobile counts without their noise. Immobile ones in every form that they might take, as a gene does."""
        levels = counts.copy()
        immobile = np.flatnonzero(~self._is_mobile)
        for pool in np.flatnonzero(self._is_mobile):
            even = self._sizes[pool] * (max(counts[pool].sum(), 1) / self._sizes[pool].sum())
            noise = _SIGNIFICANT * (np.sqrt(even) + 1)
            levels[pool] = np.clip(even, counts[pool] - noise, counts[pool] + noise)
        for family in np.unique(self._families) if self._is_mobile.any() else []:
            members = immobile[self._families == family]
            levels[members] = np.maximum(counts[members], counts[members].any(axis=0) & (self._sizes[members] > 0))
        return levels

    def _for_transport(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        names = self._system.pool_names
        for pool in np.flatnonzero(self._is_mobile).tolist():
            entries = slice(*self._changes.indptr[pool : pool + 2])
            reactions = self._changes.indices[entries]
            amounts = self._changes.data[entries]
            level = levels[pool] + 1e-100
            losses = np.maximum(-amounts, 0) @ rates[reactions]
            if losses.any():
                yield Limit(_LIFETIMES * losses.sum() / (losses @ (losses / level)), f"the lifetime of {names[pool]}")
            is_apart = ~self._is_unbinding[reactions]
            reactions = reactions[is_apart]
            amounts = amounts[is_apart]
            steps = self._for_gradients(pool, rates[reactions] * amounts[:, None], level, losses / level)
            for index in steps.argsort()[:1]:
                self._gradient_steps[pool] = steps[index]
                reaction = self._system.reaction_names[reactions[index]]
                yield Limit(float(steps[index]), f"the gradient of {names[pool]} that {reaction} makes")

    def _for_gradients(self, pool: int, changes: np.ndarray, level: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """Splitting puts a count off by step^2 / 12 times the rate at which diffusion would smooth its change."""
        bends = np.array([np.abs(self._smoothing(pool, change)) for change in changes]).reshape(changes.shape)
        is_uneven = bends.sum(axis=1) > 1e-9 * abs(changes @ self._leaving[pool])
        steps = np.where(is_uneven, _step_for(bends, level), np.inf)
        for index in np.flatnonzero((steps < self._shortest) & (changes.sum(axis=1) > 0)):
            gathered = self._gathered(pool, changes[index], decay)
            steps[index] = _step_for(bends[index], np.maximum(level, gathered))
        return steps

    def _inflow(self, pool: int, counts: np.ndarray) -> np.ndarray:
        lattices = self._layout.lattices
        return lattices.speeds[pool] * (self._inflows[lattices.of_pool[pool]] @ counts)

    def _smoothing(self, pool: int, counts: np.ndarray) -> np.ndarray:
        """The rate at which diffusion would lower these counts."""
        return self._leaving[pool] * counts - self._inflow(pool, counts)

    def _gathered(self, pool: int, source: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """The counts that soon stand at a source, even if nothing is there yet."""
        gathered = np.zeros(len(source))
        for _ in range(_JUMPS_TO_GATHER):
            gathered = (source + self._inflow(pool, gathered)) / (self._leaving[pool] + decay + 1e-100)
        return gathered

    def _for_laws(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        """A law with a difference, such as k (N - C), pulls a count back far sooner than its molecules turn over."""
        for pool in np.flatnonzero(self._is_mobile).tolist():
            laws = [r for r in self._readers[pool] if self._has_formula[r] and self._changes[pool, r]]
            if not laws:
                continue
            sample = np.unique(evenly_by_weight(levels[pool] * self._scales[laws].any(axis=0) + 1e-300, _SAMPLES))
            means = levels[:, sample]
            slopes = self._average(laws, means, sample, [pool]) - self._average(laws, means, sample)
            relaxation = np.maximum(-self._changes[pool, laws].toarray().ravel() @ slopes, 0)
            if relaxation.any():
                lifetime = relaxation.sum() / (relaxation @ relaxation)
                yield Limit(_LIFETIMES * lifetime, f"the laws that hold {self._system.pool_names[pool]} in place")

    def _for_readers(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        """Within a step, the count at a source rises like a sawtooth, about a mean that is too high."""
        for pool in np.flatnonzero(self._gradient_steps < math.sqrt(_STEEPEST_READER) * self._shortest).tolist():
            readers = self._readers[pool]
            step = self._shortest
            if not readers:
                continue
            amounts = self._changes[pool].toarray().ravel()
            decay = np.maximum(-amounts, 0) @ rates / (levels[pool] + 1e-100)
            amounts[self._is_paired] = 0
            means = levels.copy()
            level = means[pool] = np.maximum(levels[pool], self._gathered(pool, np.maximum(amounts, 0) @ rates, decay))
            exact = self._average(readers, means).sum(axis=1)
            smoothing = self._smoothing(pool, amounts @ rates)
            offset = step**2 / 12 * smoothing
            swing = step / math.sqrt(12) * smoothing / (self._leaving[pool] + 1e-100)
            split = np.zeros(len(readers))
            for sign in (-1, 1):
                means[pool] = np.maximum(level + offset + sign * swing, 0)
                split += self._average(readers, means).sum(axis=1) / 2
            errors = np.abs(split - exact) / (np.maximum(exact, split) + 1e-300)
            if errors.max() > _READER_ERROR:
                names = self._system.pool_names[pool], self._system.reaction_names[readers[errors.argmax()]]
                yield Limit(
                    step * math.sqrt(_READER_ERROR / errors.max()), "the gradient of {} that {} reads".format(*names)
                )

    def _for_bursts(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        if self._catalysed:
            tried = self._shortest * _TRIED[:, 0]
            for step, r in bursts.allowed_steps(self._catalysed, self._average, levels, self._leaving, tried):
                yield Limit(step, f"the bursts of {self._system.reaction_names[r]}")

    def _for_births(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        if not self._births:
            return
        # A source that is not there yet may be made before the next plan.
        is_due = ~levels.any(axis=1) & (self._changes.maximum(0) @ rates.sum(axis=1) > 0)
        levels = levels.copy()
        levels[is_due] = self._sizes[is_due] / self._sizes[is_due].sum(axis=1, keepdims=True)
        if is_due.any() or self._has_formula.any():
            rates = self._average(np.arange(len(rates)), levels)
        step = min(self._shortest, self._longest)
        harmless = _HARMLESS_JUMPS / self._layout.jump_rates.max()
        while step > harmless:
            ratio, cause = self._births.excess(self._average, levels, rates, step)
            if not ratio > 1:
                return
            step *= np.clip(1 / math.sqrt(ratio), _MOST_CUT, _LEAST_CUT)
            yield Limit(float(step), cause)

    def _meeting(self, pair: pairs.Pair) -> tuple[np.ndarray, np.ndarray, int]:
        """The rates at which one pair reacts and parts, and the dimension in which it moves."""
        rates = self._scales[pair.forward].sum(axis=0) * (2 if pair.pools[0] == pair.pools[1] else 1)
        return rates, self._leaving[list(pair.pools)].sum(axis=0), self._dimension(list(pair.pools))

    def _dimension(self, pools: list[int]) -> int:
        return int(np.clip((self._system.diffusion.dimensions * self._is_mobile)[pools].max(), 1, 3))

    def _for_pairs(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        meetings = [(pair.forward[0], self._meeting(pair), True) for pair in self.pairs]
        if self._uncorrected:
            bends = np.abs(self._rates(levels + 2) - 2 * self._rates(levels + 1) + rates)
            for r, pools in self._uncorrected.items():
                parting = self._leaving[np.resize(np.unique(pools), max(len(set(pools)), 2))].sum(axis=0)
                meetings.append((r, (bends[r] / min(len(set(pools)), 2), parting, self._dimension(pools)), False))
        for r, (reacting, parting, dimension), is_corrected in meetings:
            at = evenly_by_weight(rates[r] if rates[r].any() else self._scales[r], _SAMPLES)
            steps = self._shortest * _TRIED
            if (
                pairs.error(steps[0] * reacting[at], steps[0] * parting[at], dimension, is_corrected).mean()
                < _PAIR_ERROR
            ):
                continue
            errors = pairs.error(steps * reacting[at], steps * parting[at], dimension, is_corrected).mean(axis=1)
            if len(too_long := np.flatnonzero(errors > _PAIR_ERROR)):
                yield Limit(
                    float(steps[too_long[-1], 0] * _TRIED[1, 0]), f"the pairs of {self._system.reaction_names[r]}"
                )

    def _for_leaps(self, levels: np.ndarray, rates: np.ndarray) -> Limit:
        turnovers = (abs(self._changes) @ rates / np.maximum(levels, 1)).max(axis=1)
        step = max(TURNOVER / turnovers.max(), _FEWEST_FIRINGS * rates.shape[1] / rates.sum())
        return Limit(float(step), f"the turnover of {self._system.pool_names[turnovers.argmax()]}")

    def _for_conditions(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        self._turnovers = np.zeros(len(levels) + len(self._network.regional_pools))
        if self._watched:
            # A pool that is empty now may fill and empty again within the step.
            rates = np.maximum(rates, self._rates(levels if self._is_mobile.any() else np.maximum(levels, 1)))
        for condition, read in self._watched:
            gauge = read - len(levels)
            lattices = self._layout.lattices
            pool = read if gauge < 0 else int(self._network.regional_pools[gauge])
            weights = np.ones(levels.shape[1]) if gauge < 0 else self._network.regional_weights[gauge]
            changes = (abs(self._changes[pool]) @ (rates @ weights)).item() + 1e-300
            if gauge >= 0 and self._is_mobile[pool]:
                jumps = lattices.rates[lattices.of_pool[pool]].tocoo()
                crossing = jumps.data * np.square(weights[jumps.row] - weights[jumps.col])
                changes += lattices.speeds[pool] * crossing @ levels[pool, jumps.row]
            self._turnovers[read] = changes
            is_equality = condition in self._system.equalities
            allowed = _FIRINGS_PAST_AN_EQUALITY if is_equality else _WATCHED_CHANGE * max(levels[pool] @ weights, 1)
            yield Limit(allowed / changes, f"an event's condition on {self._system.pool_names[pool]}")


def _step_for(bends: np.ndarray, level: np.ndarray) -> np.ndarray:
    allowed = np.clip(_SHARE_OF_THE_NOISE * np.sqrt(level), *(error * level for error in _LOCAL_ERRORS))
    return np.sqrt(12 * bends.sum(axis=-1) / (bends**2 @ (1 / allowed) + 1e-300))


def _is_used_up(network: Network, r: int) -> bool:
    reaction = network.reactions[r]
    return bool(network.terms["amount"][reaction["changes"] : reaction["changes_end"]].min() < 0)
