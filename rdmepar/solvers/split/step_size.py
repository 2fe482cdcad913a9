"""The step that a model needs in a given state: the shortest that any of these allows.

- A mobile molecule should react in a small share of the steps, or its range comes out wrong.
- Where a reaction is not spread evenly, as at a source, a clamp or a gene, diffusion must follow it closely.
- Pairs must not react nearly every time that they share a subvolume.
- What an event's condition reads must change little in a step.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.kernels.jit import kernel
from rdmepar.solvers.split import pairs
from rdmepar.solvers.split.leap import TURNOVER
from rdmepar.solvers.split.stepper import Layout, transport
from rdmepar.system.intervals import widen
from rdmepar.system.network import Network
from rdmepar.system.program import COUNT, execute
from rdmepar.system.system import System

_LIFETIMES = 0.3
_LOCAL_ERROR, _PAIR_ERROR = 0.015, 0.01
_HARMLESS_JUMPS = 0.02  # in so short a step it does not matter how fast the reactions are
_MOST_JUMPS, _MOST_SWEEPS = 16, 8  # a longer step would gain nothing
_WATCHED_CHANGE, _FIRINGS_PAST_AN_EQUALITY = 0.02, 0.05
_FEWEST_FIRINGS = 200  # in a step without diffusion, which only bounds the leaps
_SIGNIFICANT = 5  # deviations of a count from its share of the total
_SAMPLES = 32
_TRIED = 2.0 ** -np.arange(0, 16, 0.25)[:, None]  # shares of the longest step


class Limit(NamedTuple):
    step: float
    cause: str


@kernel
def _mean_rates(network: Network, scales: np.ndarray, levels: np.ndarray, times: tuple, rates: np.ndarray) -> None:
    """For counts that need not be whole; the largest between two times."""
    flat, (lows, highs) = levels.reshape(-1), (network.registers[0], network.registers[1])
    for r, reaction in enumerate(network.reactions):
        code, row = network.code[reaction.code : reaction.code_end], rates[r]
        for v in range(len(row)):
            row[v] = scales[r, v]
        for factor in network.terms[reaction.factors : reaction.factors_end]:
            for v in range(len(row)):
                row[v] *= levels[factor.pool, v]
        for v in range(len(row) if len(code) else 0):
            if row[v] > 0:
                value = execute(code, network.values, network.fields[v], flat[v:], len(row), times[0], lows)
                bound = widen(code, times[0], times[1], lows, highs)[1] if reaction.timed else value
                value = bound if bound < 1e15 else value
                row[v] *= value if 0 <= value < math.inf else 0.0


class StepSize:
    """All arrays are by pool or by reaction, and then by subvolume in the blocks' order."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._system, self._layout, order, network = system, layout, layout.blocks.order, system.network
        self._sizes, self._leaving = (table.T[:, order].copy() for table in (system.sizes, system.diffusion.leaving))
        self._is_mobile, self.pairs = layout.lattices.of_pool >= 0, pairs.correctable_pairs(system)
        self._changes = sp.csr_matrix(system.stoichiometry)
        immobile = abs(self._changes[~self._is_mobile])
        self._families = connected_components(immobile @ immobile.T)[1] if immobile.shape[0] else np.zeros(0, int)
        corrected = {r for pair in self.pairs for r in pair.forward}
        read = [pairs.factors_of(network, r) + _read_by(network, row) for r, row in enumerate(network.reactions)]
        self._uncorrected = {
            r: pools
            for r, pools in enumerate(read)
            if r not in corrected
            and self._is_mobile[pools].any()
            and (len(pools) > 1 or network.reactions[r]["code_end"])
        }
        self._watched = [
            (index, pool) for index, row in enumerate(network.conditions) for pool in _read_by(network, row)
        ]

    def load(self, network: Network, scales: np.ndarray) -> None:
        self._network, self._scales = network, scales

    def needed(self, counts: np.ndarray, start: float, end: float) -> tuple[Limit, float]:
        """For accuracy, from `start` to `end`; and the firings in a second."""
        self._times, levels = (start, end), self._levels(counts)
        rates, limit = self._rates(levels), Limit(math.inf, "nothing that happens")
        if self._is_mobile.any():
            limit = min([limit, *self._for_transport(levels, rates)])
            longest = min(limit.step, _MOST_JUMPS / self._layout.jump_rates[self._is_mobile].min())
            limit = min([limit, *self._for_pairs(levels, rates, longest)])
            limit = limit._replace(step=max(limit.step, _HARMLESS_JUMPS / self._layout.jump_rates.max()))
        elif rates.any():
            limit = self._for_leaps(levels, rates)
        return min([limit, *self._for_conditions(levels, rates)]), float(rates.sum())

    def useful(self, totals: np.ndarray) -> Limit:
        """The step past which diffusion costs all of the time."""
        layout = self._layout
        with np.errstate(divide="ignore"):
            steps = _MOST_JUMPS / layout.jump_rates
        sweeps = transport(layout, totals, steps.min())[1] if self._is_mobile.any() else 0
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
        levels, immobile = counts.copy(), np.flatnonzero(~self._is_mobile)
        for pool in np.flatnonzero(self._is_mobile):
            even = self._sizes[pool] * (max(counts[pool].sum(), 1) / self._sizes[pool].sum())
            noise = _SIGNIFICANT * (np.sqrt(even) + 1)
            levels[pool] = np.clip(even, counts[pool] - noise, counts[pool] + noise)
        for family in np.unique(self._families) if self._is_mobile.any() else []:
            members = immobile[self._families == family]
            levels[members] = np.maximum(counts[members], counts[members].any(axis=0) & (self._sizes[members] > 0))
        return levels

    def _for_transport(self, levels: np.ndarray, rates: np.ndarray) -> Iterator[Limit]:
        lattices, names = self._layout.lattices, self._system.pool_names
        for pool in np.flatnonzero(self._is_mobile):
            row, sizes, leaving = self._changes[pool], self._sizes[pool], self._leaving[pool]
            inverse_sizes, jumps = 1 / np.where(leaving > 0, sizes, np.inf), lattices.rates[lattices.of_pool[pool]]
            losses = np.maximum(-row.data, 0) @ rates[row.indices]
            if losses.any():
                lifetime = losses.sum() / (losses**2 / (levels[pool] + 1e-300)).sum()
                yield Limit(_LIFETIMES * lifetime, f"the lifetime of {names[pool]}")
            for r, amount in zip(row.indices, row.data, strict=True):
                density = abs(amount) * rates[r] * inverse_sizes
                bend = np.abs(leaving * density - lattices.speeds[pool] * (jumps @ density)) * sizes
                if bend.sum() > 1e-9 * (leaving @ rates[r]):
                    # Splitting puts a count off by step^2 / 12 times the bend, of what is or would gather there.
                    level = levels[pool] + bend / (leaving + 1e-100) ** 2 * (amount > 0) + 1e-100
                    step = math.sqrt(12 * _LOCAL_ERROR * bend.sum() / (bend**2 / level).sum())
                    yield Limit(step, f"the gradient of {names[pool]} that {self._system.reaction_names[r]} makes")

    def _meeting(self, pair: pairs.Pair) -> tuple[np.ndarray, np.ndarray, int]:
        """The rates at which one pair reacts and parts, and the dimension in which it moves."""
        rates = self._scales[pair.forward].sum(axis=0) * (2 if pair.pools[0] == pair.pools[1] else 1)
        return rates, self._leaving[list(pair.pools)].sum(axis=0), self._dimension(list(pair.pools))

    def _dimension(self, pools: list[int]) -> int:
        return int(np.clip((self._system.diffusion.dimensions * self._is_mobile)[pools].max(), 1, 3))

    def _for_pairs(self, levels: np.ndarray, rates: np.ndarray, longest: float) -> Iterator[Limit]:
        meetings = [(pair.forward[0], self._meeting(pair), True) for pair in self.pairs]
        if self._uncorrected:
            bends = np.abs(self._rates(levels + 2) - 2 * self._rates(levels + 1) + rates)
            for r, pools in self._uncorrected.items():
                parting = self._leaving[np.resize(np.unique(pools), max(len(set(pools)), 2))].sum(axis=0)
                meetings.append((r, (bends[r] / min(len(set(pools)), 2), parting, self._dimension(pools)), False))
        for r, (reacting, parting, dimension), is_corrected in meetings:
            weights = np.cumsum(rates[r] if rates[r].any() else self._scales[r])
            at = np.searchsorted(weights, weights[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
            steps = longest * _TRIED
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
        if self._watched:
            # A pool that is empty now may fill and empty again within the step.
            present = levels if self._is_mobile.any() else np.maximum(levels, 1)
            changes = abs(self._changes) @ np.maximum(rates, self._rates(present)).sum(axis=1) + 1e-300
        for condition, pool in self._watched:
            is_equality = condition in self._system.equalities
            allowed = _FIRINGS_PAST_AN_EQUALITY if is_equality else _WATCHED_CHANGE * max(levels[pool].sum(), 1)
            yield Limit(allowed / changes[pool], f"an event's condition on {self._system.pool_names[pool]}")


def _read_by(network: Network, row: np.void) -> list[int]:
    code = network.code[row["code"] : row["code_end"]]
    return code[code[:, 0] == COUNT, 1].tolist()
