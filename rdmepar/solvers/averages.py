"""The mean rates of reactions in subvolumes whose counts are Poisson's, as they are where diffusion has mixed them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.system.degrees import nonlinear_pools
from rdmepar.system.network import Network
from rdmepar.system.programs.intervals import widen
from rdmepar.system.programs.program import execute

_MOST_AVERAGED = 3  # pools of one formula, as each multiplies the work by twelve; others stand at their means
# The counts that are summed over leave out a chance of under 1e-6.
_DEVIATIONS = 5
_MORE_MOLECULES = 4
_SPACING = 0.8  # deviations between those counts; the trapezoidal rule is then exact to 1e-13 on a bell curve
_MOST_COUNTS = 32
_NOISELESS = 1e8  # molecules, whose noise is 0.01%
_PIECES = 64
_NO_BOUND = 1e15  # as in `chemistry`


class _Scratch(NamedTuple):
    counts: np.ndarray  # (pools,)
    values: np.ndarray  # (_MOST_AVERAGED, _MOST_COUNTS): the counts that each averaged pool may have
    chances: np.ndarray  # and their chances
    lengths: np.ndarray  # how many of them there are
    power: np.ndarray  # (1,): of the formula, whose mean is wanted


@inlined
def _falling_power(mean: float, certain: float, order: int) -> float:
    """The mean of n (n - 1) ..., with `order` factors, for n a Poisson count plus `certain` (Vandermonde's sum)."""
    total = 0.0
    coefficient = 1.0
    for from_certain in range(order + 1):
        if coefficient == 0:
            break
        total += coefficient * mean ** (order - from_certain)
        coefficient *= (certain - from_certain) * (order - from_certain) / (from_certain + 1)
    return total


@inlined
def _mass_action(network: Network, reaction: Any, means: np.ndarray, certain: np.ndarray) -> float:
    product = 1.0
    for i in range(reaction.factors, reaction.factors_end):
        factor = network.terms[i]
        is_last_of_its_pool = i + 1 == reaction.factors_end or network.terms[i + 1].amount == 0
        if is_last_of_its_pool:
            product *= _falling_power(means[factor.pool], certain[factor.pool], int(factor.amount) + 1)
    return product


@inlined
def _tabulate_poisson(mean: float, values: np.ndarray, chances: np.ndarray) -> int:
    """Fill in likely counts and their chances, and return how many there are."""
    if not 0 < mean < _NOISELESS:
        values[0] = mean
        chances[0] = 1.0
        return 1
    deviation = math.sqrt(mean)
    spacing = max(np.floor(_SPACING * deviation), 1.0)
    count = max(np.floor(mean - _DEVIATIONS * deviation), 0.0)
    length = 0
    total = 0.0
    while count <= mean + _DEVIATIONS * deviation + _MORE_MOLECULES and length < len(values):
        values[length] = count
        chances[length] = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
        total += chances[length]
        count += spacing
        length += 1
    for i in range(length):
        chances[i] /= total
    return length


@subroutine
def largest_value(network: Network, reaction: Any, v: int, counts: np.ndarray, stride: int, times: tuple) -> float:
    """Of a reaction's formula between two times; or zero, where it has no sound one."""
    if reaction.code_end == 0:
        return 1.0
    code = network.code[reaction.code : reaction.code_end]
    lows = network.registers[0]
    highs = network.registers[1]
    value = execute(code, network.values, network.fields[v], counts, stride, times[0], lows)
    if reaction.timed:
        bound = widen(code, network.values, times[0], times[1], lows, highs)[1]
        if bound < _NO_BOUND:
            value = bound
        else:  # as for a bell-shaped pulse, whose bounds are close only over short spans
            length = (times[1] - times[0]) / _PIECES
            for piece in range(_PIECES):
                start = times[0] + piece * length
                bound = widen(code, network.values, start, start + length, lows, highs)[1]
                if not bound < _NO_BOUND:
                    bound = execute(code, network.values, network.fields[v], counts, stride, start + length / 2, lows)
                if bound > value:
                    value = bound
    return value if 0 <= value < math.inf else 0.0


@inlined
def _has_enough(network: Network, reaction: Any, pool: int, count: float) -> bool:
    for change in network.terms[reaction.changes : reaction.changes_end]:
        if change.pool == pool:
            return count + change.amount >= 0
    return True


@subroutine
def _averaged_formula(
    network: Network, reaction: Any, v: int, pools: np.ndarray, certain: np.ndarray, times: tuple, scratch: _Scratch
) -> float:
    """Sum over all combinations of the tabulated counts of `pools`."""
    combinations = 1
    for k in range(len(pools)):
        combinations *= scratch.lengths[k]
    total = 0.0
    for combination in range(combinations):
        chance = 1.0
        rest = combination
        for k, pool in enumerate(pools):
            rest, i = divmod(rest, scratch.lengths[k])
            scratch.counts[pool] = scratch.values[k, i] + certain[pool]
            chance *= scratch.chances[k, i]
            if not _has_enough(network, reaction, pool, scratch.counts[pool]):
                chance = 0.0
        if chance > 0:
            total += chance * largest_value(network, reaction, v, scratch.counts, 1, times) ** scratch.power[0]
    return total


@kernel
def _scale_by_averages(
    network: Network,
    averaged: np.ndarray,
    reactions: np.ndarray,
    subvolumes: np.ndarray,
    means: np.ndarray,
    certain: np.ndarray,
    times: tuple,
    scratch: _Scratch,
    rates: np.ndarray,
) -> None:
    for row, r in enumerate(reactions):
        reaction = network.reactions[r]
        pools = averaged[r, 1 : 1 + averaged[r, 0]]
        for column, v in enumerate(subvolumes):
            if rates[row, column] == 0:
                continue
            rates[row, column] *= _mass_action(network, reaction, means[:, column], certain)
            if reaction.code_end == 0 and len(pools) == 0:
                continue
            for pool in range(len(certain)):
                scratch.counts[pool] = means[pool, column] + certain[pool]
            for k, pool in enumerate(pools):
                scratch.lengths[k] = _tabulate_poisson(means[pool, column], scratch.values[k], scratch.chances[k])
            rates[row, column] *= _averaged_formula(network, reaction, v, pools, certain, times, scratch)


class AverageRates:
    """Gives firings per second. A rate that depends on time has its largest value between the two `times`.

    Args:
        scales: (reactions, subvolumes): the coefficient of each reaction.
        with_noise: False reads each formula at the mean counts, as the rate equations do.
    """

    def __init__(self, network: Network, scales: np.ndarray, with_noise: bool = True) -> None:
        self.times = (0.0, 0.0)
        self._network = network
        self._scales = scales
        # A row has the number of pools to average over, and then those pools.
        self._averaged = np.zeros((len(network.reactions), 1 + _MOST_AVERAGED), np.int64)
        if with_noise:
            for r in range(len(network.reactions)):
                pools = nonlinear_pools(network, r)[:_MOST_AVERAGED]
                self._averaged[r, : 1 + len(pools)] = [len(pools), *pools]
        values, chances = np.zeros((2, _MOST_AVERAGED, _MOST_COUNTS))
        counts = np.zeros(len(network.dependents_at))
        self._scratch = _Scratch(counts, values, chances, np.zeros(_MOST_AVERAGED, np.int64), np.ones(1, np.int64))

    def __call__(
        self,
        reactions: Sequence[int] | np.ndarray,
        means: np.ndarray,
        subvolumes: np.ndarray | None = None,
        beside: Sequence[int] = (),
        power: int = 1,
    ) -> np.ndarray:
        """Return the rates as (reactions, subvolumes).

        Args:
            means: (pools, subvolumes): the mean counts.
            subvolumes: Those that the columns of `means` stand for; by default all.
            beside: The pool of each molecule that is there for certain, beside the random ones.
            power: 2 gives the mean square of a law's rate.
        """
        rows = np.asarray(reactions, np.int64)
        if subvolumes is None:
            subvolumes = np.arange(means.shape[1])
            rates = self._scales[rows]
        else:
            rates = self._scales[np.ix_(rows, subvolumes)]
        certain = np.bincount(np.asarray(beside, np.int64), minlength=len(means)).astype(float)
        means = np.ascontiguousarray(means, float)
        rates = np.ascontiguousarray(rates**power)
        self._scratch.power[0] = power
        times = float(self.times[0]), float(self.times[1])
        _scale_by_averages(self._network, self._averaged, rows, subvolumes, means, certain, times, self._scratch, rates)
        return rates


def evenly_by_weight(weights: np.ndarray, count: int) -> np.ndarray:
    """So many indices, each of which stands for an equal share of the weights."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, ends[-1] * (np.arange(count) + 0.5) / count)
