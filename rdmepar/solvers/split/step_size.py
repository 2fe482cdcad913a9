"""The step that a model needs in a given state: the shortest that any of these allows.

- A mobile molecule should react in a small share of the steps, or its range comes out wrong.
- Where a reaction is not spread evenly, as at a source, a clamp or a gene, diffusion must follow it closely.
- Pairs must not react nearly every time that they share a subvolume.
- What an event's condition reads must change little in a step.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.kernels.jit import kernel
from rdmepar.solvers.split import pairs
from rdmepar.solvers.split.layout import Layout
from rdmepar.solvers.split.leap import TURNOVER
from rdmepar.system.intervals import widen
from rdmepar.system.network import Network, factors_of
from rdmepar.system.program import COUNT, execute
from rdmepar.system.system import System

_LIFETIMES = 0.4
_LOCAL_ERRORS, _SHARE_OF_THE_NOISE = (0.015, 0.06), 0.15  # in a source's own subvolumes; more where the noise hides it
_PAIR_ERROR = 0.01
_HARMLESS_JUMPS = 0.02  # in so short a step it does not matter how fast the reactions are
_MOST_JUMPS, _MOST_SWEEPS = 16, 8  # a longer step would gain nothing
_WATCHED_CHANGE, _FIRINGS_PAST_AN_EQUALITY = 0.02, 0.05
_FEWEST_FIRINGS = 200  # in a step without diffusion, which only bounds the leaps
_SIGNIFICANT = 5  # deviations of a count from its share of the total
_JUMPS_TO_GATHER = 8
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
                bound = widen(code, network.values, times[0], times[1], lows, highs)[1] if reaction.timed else value
                value = bound if bound < 1e15 else value
                row[v] *= value if 0 <= value < math.inf else 0.0


class StepSize:
    """All arrays are by pool or by reaction, and then by subvolume in the blocks' order."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._system, self._layout, order, network = system, layout, layout.blocks.order, system.network
        self._sizes, self._leaving = (table.T[:, order].copy() for table in (system.sizes, system.diffusion.leaving))
        self._is_mobile, self.pairs = layout.lattices.of_pool >= 0, pairs.correctable_pairs(system)
        self._changes = sp.csr_matrix(system.stoichiometry)
        self._inflows = [rates.T for rates in layout.lattices.rates]
        immobile = abs(self._changes[~self._is_mobile])
        self._families = connected_components(immobile @ immobile.T)[1] if immobile.shape[0] else np.zeros(0, int)
        self._is_unbinding = np.zeros(len(network.reactions), bool)  # its products' fate is the pair's concern
        self._is_unbinding[[r for pair in self.pairs for r in pair.reverse if _is_used_up(network, r)]] = True
        corrected = {r for pair in self.pairs for r in pair.forward}
        read = [factors_of(network, r) + _read_by(network, row) for r, row in enumerate(network.reactions)]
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

    def load(self, network: Network, coefficients: np.ndarray) -> None:
        order = self._layout.blocks.order
        self._network, self._scales = self._layout.reordered(network), coefficients.T[:, order].copy()

    def needed(self, counts: np.ndarray, start: float, end: float) -> tuple[Limit, float]:
        """For accuracy, from `start` to `end`; and the firings in a second."""
        self._times, levels = (start, end), self._levels(counts)
        rates, limit = self._rates(levels), Limit(math.inf, "nothing that happens")
        if self._is_mobile.any():
            self._shortest = _MOST_JUMPS / self._layout.jump_rates[self._is_mobile].min()  # so far; it saves work
            for found in chain(self._for_transport(levels, rates), self._for_pairs(levels, rates)):
                limit, self._shortest = min(limit, found), min(self._shortest, found.step)
            limit = limit._replace(step=max(limit.step, _HARMLESS_JUMPS / self._layout.jump_rates.max()))
        elif rates.any():
            limit = self._for_leaps(levels, rates)
        return min([limit, *self._for_conditions(levels, rates)]), float(rates.sum())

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
        names = self._system.pool_names
        for pool in np.flatnonzero(self._is_mobile).tolist():
            entries = slice(*self._changes.indptr[pool : pool + 2])
            reactions, amounts = self._changes.indices[entries], self._changes.data[entries]
            level, losses = levels[pool] + 1e-100, np.maximum(-amounts, 0) @ rates[reactions]
            if losses.any():
                yield Limit(_LIFETIMES * losses.sum() / (losses @ (losses / level)), f"the lifetime of {names[pool]}")
            is_apart = ~self._is_unbinding[reactions]
            reactions, amounts = reactions[is_apart], amounts[is_apart]
            steps = self._for_gradients(pool, rates[reactions] * amounts[:, None], level, losses / level)
            for index in steps.argsort()[:1]:
                reaction = self._system.reaction_names[reactions[index]]
                yield Limit(float(steps[index]), f"the gradient of {names[pool]} that {reaction} makes")

    def _for_gradients(self, pool: int, changes: np.ndarray, level: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """Splitting puts a count off by step^2 / 12 times the rate at which diffusion would smooth its change."""
        lattices, leaving = self._layout.lattices, self._leaving[pool]
        inflow, speed = self._inflows[lattices.of_pool[pool]], lattices.speeds[pool]
        bends = np.array([np.abs(leaving * change - speed * (inflow @ change)) for change in changes]).reshape(
            changes.shape
        )
        steps = np.where(bends.sum(axis=1) > 1e-9 * abs(changes @ leaving), _step_for(bends, level), np.inf)
        for index in np.flatnonzero((steps < self._shortest) & (changes.sum(axis=1) > 0)):
            gathered = np.zeros(len(level))  # at a source, even if nothing is there yet
            for _ in range(_JUMPS_TO_GATHER):
                gathered = (changes[index] + speed * (inflow @ gathered)) / (leaving + decay + 1e-100)
            steps[index] = _step_for(bends[index], np.maximum(level, gathered))
        return steps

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
            weights = np.cumsum(rates[r] if rates[r].any() else self._scales[r])
            at = np.searchsorted(weights, weights[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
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
        if self._watched:
            # A pool that is empty now may fill and empty again within the step.
            rates = np.maximum(rates, self._rates(levels if self._is_mobile.any() else np.maximum(levels, 1)))
        for condition, read in self._watched:
            gauge, lattices = read - len(levels), self._layout.lattices
            pool = read if gauge < 0 else int(self._network.gauge_pools[gauge])
            weights = np.ones(levels.shape[1]) if gauge < 0 else self._network.gauge_weights[gauge]
            changes = (abs(self._changes[pool]) @ (rates @ weights)).item() + 1e-300
            if gauge >= 0 and self._is_mobile[pool]:
                jumps = lattices.rates[lattices.of_pool[pool]].tocoo()
                crossing = jumps.data * np.square(weights[jumps.row] - weights[jumps.col])
                changes += lattices.speeds[pool] * crossing @ levels[pool, jumps.row]
            is_equality = condition in self._system.equalities
            allowed = _FIRINGS_PAST_AN_EQUALITY if is_equality else _WATCHED_CHANGE * max(levels[pool] @ weights, 1)
            yield Limit(allowed / changes, f"an event's condition on {self._system.pool_names[pool]}")


def _step_for(bends: np.ndarray, level: np.ndarray) -> np.ndarray:
    allowed = np.clip(_SHARE_OF_THE_NOISE * np.sqrt(level), *(error * level for error in _LOCAL_ERRORS))
    return np.sqrt(12 * bends.sum(axis=-1) / (bends**2 @ (1 / allowed) + 1e-300))


def _is_used_up(network: Network, r: int) -> bool:
    reaction = network.reactions[r]
    return bool(network.terms["amount"][reaction["changes"] : reaction["changes_end"]].min() < 0)


def _read_by(network: Network, row: np.void) -> list[int]:
    code = network.code[row["code"] : row["code_end"]]
    return code[code[:, 0] == COUNT, 1].tolist()
