"""The error of splitting in the noise of a reaction that reads mobile molecules, and does not use them up.

Where it has just fired it is likely to fire again, until diffusion has changed the counts. Splitting holds the counts
still for a whole step, so these bursts last too long, and the number of firings varies too much.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdmepar.solvers.averages import AverageRates, evenly_by_weight
from rdmepar.solvers.split.accuracy.pairs import VISITS, time_added
from rdmepar.system.degrees import changes_of, code_of, nonlinear_pools, read_by
from rdmepar.system.network import factors_of
from rdmepar.system.programs import program as op
from rdmepar.system.system import System

_VARIANCE_ERROR = 0.04  # under the 5% that `split` aims at
_SAMPLES = 16  # subvolumes
_STEPWISE = (op.LESS, op.AT_MOST, op.EQUAL, op.FLOOR)


class Catalysed(NamedTuple):
    reaction: int
    kept: list[int]  # the pool of each mobile molecule that it needs and leaves
    nonlinear: list[int]  # those of their pools in which its law is not linear
    is_stepwise: bool  # so that a single jump may change its rate wholly
    leaves_a_trace: bool  # by changing an immobile pool, which keeps the noise of each subvolume


def catalysed_reactions(system: System) -> list[Catalysed]:
    network = system.network
    is_mobile = system.diffusion.is_mobile
    found = []
    for r, row in enumerate(network.reactions):
        changes = changes_of(network, r)
        needed = Counter(factors_of(network, r)) + Counter(set(read_by(network, row)))
        needed -= Counter({pool: int(-amount) for pool, amount in changes.items() if amount < 0})
        kept = [pool for pool in needed.elements() if is_mobile[pool]]
        if kept:
            nonlinear = [pool for pool in nonlinear_pools(network, r) if pool in kept]
            is_stepwise = bool(nonlinear) and bool(np.isin(code_of(network, row)[:, 0], _STEPWISE).any())
            found.append(Catalysed(r, kept, nonlinear, is_stepwise, not is_mobile[list(changes)].all()))
    return found


def allowed_steps(
    reactions: list[Catalysed], average: AverageRates, levels: np.ndarray, leaving: np.ndarray, tried: np.ndarray
) -> Iterator[tuple[float, int]]:
    """For each reaction that needs less than the first of the steps `tried`: the longest that does, and its index."""
    for one in reactions:
        rates = average([one.reaction], levels)[0]
        if not rates.any():
            continue
        sample = evenly_by_weight(rates, _SAMPLES)
        repeats = _repeat_rates(one, average, levels[:, sample], sample)
        if not one.leaves_a_trace:
            repeats = np.maximum(repeats - _repeat_rate_anywhere(one, average, levels, rates), 0)
        parting = leaving[:, sample][one.kept].sum(axis=0) + 1e-100
        too_long = tried[:, None] / 2 if one.is_stepwise else time_added(tried[:, None], parting)
        true_bursts = 0.0 if one.is_stepwise else np.mean(repeats * VISITS / parting)
        errors = 2 * (repeats * too_long).mean(axis=1) / (1 + 2 * true_bursts)  # of the Fano factor of the firings
        if errors[0] > _VARIANCE_ERROR:
            yield float(tried[errors > _VARIANCE_ERROR][-1] * tried[1] / tried[0]), one.reaction


def _repeat_rates(one: Catalysed, average: AverageRates, means: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """By how much its rate is above the mean, just after it has fired."""
    rates = average([one.reaction], means, sample)[0]
    linear = [pool for pool in one.kept if pool not in one.nonlinear]
    repeats = np.abs(average([one.reaction], means, sample, linear)[0] - rates)
    if one.nonlinear:
        repeats += average([one.reaction], means, sample, power=2)[0] / rates - rates
    return repeats


def _repeat_rate_anywhere(one: Catalysed, average: AverageRates, levels: np.ndarray, rates: np.ndarray) -> float:
    """The part of that which a molecule takes along wherever it goes, and which splitting therefore has right."""
    repeats = 0.0
    for pool in set(one.kept):
        slopes = average([one.reaction], levels, beside=[pool])[0] - rates
        repeats += (slopes @ levels[pool]) ** 2 / (levels[pool].sum() * rates.sum() + 1e-300)
    return repeats
