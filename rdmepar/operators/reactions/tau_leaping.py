"""A leap over many firings in one subvolume: Poisson numbers (Gillespie 2001), made second order by Heun's rule.

Only reactions that change nothing scarce take part. The others are critical (Cao et al. 2005): the first of them to
fire ends the leap, and fires alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.splitmix import fraction, poisson
from rdmepar.limits import COUNT
from rdmepar.operators.reactions.subvolume import Subvolume, choose, evaluate, next_bits, rate_of, renew_hazard
from rdmepar.system.firing import chemistry
from rdmepar.system.programs.derivatives import add_gradient
from rdmepar.system.programs.intervals import widen_over_counts
from rdmepar.system.programs.program import execute

FEWEST_FIRINGS = 10  # for a leap to pay, and one more for each reaction
# The shares of a count that a leap may turn over, and may add or take.
TURNOVER = 0.15
_NET_CHANGE = 0.05
_ABUNDANT = 50
_TURNOVER_WITH_FORMULAS = 0.05  # a law may be steeper than mass action
# How much a formula may change in a leap: as a share, or in firings.
_SMOOTH = 0.05
_NEGLIGIBLE = 1e-3
_STIFFEST = 0.3  # the share by which a leap's turnover, all one way, may change a law; as for mass action of order two
# Over so much of a leap's noise, a law may vary by this share of its largest value.
_DEVIATIONS = 4
_ROUGHEST = 0.5


class Leap(NamedTuple):
    is_leaping: np.ndarray
    at_end: np.ndarray  # the rates after the expected change
    with_noise: np.ndarray  # and after the drawn one
    firings: np.ndarray
    turnover: np.ndarray
    drift: np.ndarray
    trial: np.ndarray
    variance: np.ndarray  # that the leaping reactions add to each count in a second
    least: np.ndarray  # the counts that the leap may reach
    most: np.ndarray
    slopes: np.ndarray  # of one law, by each count


def make_leap(reactions: int, pools: int) -> Leap:
    return Leap(np.zeros(reactions, bool), *np.zeros((3, reactions)), *np.ones((7, pools + 1)))


@inlined
def _is_read(here: Subvolume, pool: int) -> bool:
    return here.network.dependents_at[pool, 2] > here.network.dependents_at[pool, 0]


@inlined
def _classify(here: Subvolume, leap: Leap) -> tuple[float, float]:
    """The sum of the leaping rates, and of the critical ones."""
    leap.turnover[:] = 0.0
    leap.drift[:] = 0.0
    leap.variance[:] = 0.0
    leaping = 0.0
    critical = 0.0
    for r, reaction in enumerate(here.network.reactions):
        changes = here.network.terms[reaction.changes : reaction.changes_end]
        rate = here.rates[r]
        leaps = True
        for change in changes:
            leaps &= here.counts[change.pool] >= _ABUNDANT * abs(change.amount) or not _is_read(here, change.pool)
        leap.is_leaping[r] = leaps
        leaping = leaping + rate * leaps
        critical = critical + rate * (not leaps)
        for change in changes[: len(changes) * leaps]:
            leap.turnover[change.pool] += rate * abs(change.amount)
            leap.drift[change.pool] += rate * change.amount
            leap.variance[change.pool] += rate * change.amount**2
    return leaping, critical


@inlined
def _longest(here: Subvolume, leap: Leap) -> float:
    longest = math.inf
    for pool, count in enumerate(here.counts):
        if leap.turnover[pool] > 0 and _is_read(here, pool):
            has_formulas = here.network.dependents_at[pool, 1] > here.network.dependents_at[pool, 0]
            turnover = _TURNOVER_WITH_FORMULAS if has_formulas else TURNOVER
            longest = min(longest, count / max(leap.turnover[pool] / turnover, abs(leap.drift[pool]) / _NET_CHANGE))
    return longest


@inlined
def _is_smooth(here: Subvolume, leap: Leap, length: float) -> bool:
    """Whether no formula changes much: with the counts, or at any time within the leap."""
    clock = here.clock[0]
    report = here.report[0]
    registers = here.network.registers
    report.time = clock.start + clock.now
    for r, reaction in enumerate(here.network.reactions):
        if reaction.code_end > 0:
            most = max(here.rates[r], leap.at_end[r])
            change = abs(leap.at_end[r] - here.rates[r])
            bound = rate_of(here, r, here.counts, report.time + length) if reaction.timed else 0.0
            if bound > 0:
                last = int64(reaction.code_end - reaction.code) - 1
                change = max(change, bound * (1 - registers[0, last] / registers[1, last]))
            if not (change <= _SMOOTH * most or change * length < _NEGLIGIBLE):
                return False
    return True


@inlined
def _is_stiff(here: Subvolume, leap: Leap, reaction: Any, length: float) -> bool:
    """Whether a law answers the counts far more steeply than mass action would, as a difference of them does."""
    network = here.network
    clock = here.clock[0]
    code = network.code[reaction.code : reaction.code_end]
    registers = network.registers
    fields = network.fields[clock.subvolume]
    value = execute(code, network.values, fields, here.counts, 1, clock.start + clock.now, registers[0])
    leap.slopes[:] = 0.0
    add_gradient(code, network.values, registers[0], registers[1], 1.0, leap.slopes)
    change = 0.0
    for pool, slope in enumerate(leap.slopes):
        change += abs(slope) * leap.turnover[pool] * length
    return change > _STIFFEST * value


@inlined
def _range_of(here: Subvolume, leap: Leap, reaction: Any) -> tuple[float, float]:
    """Bounds on a law, over all the counts that the leap may reach."""
    network = here.network
    clock = here.clock[0]
    code = network.code[reaction.code : reaction.code_end]
    registers = network.registers
    time = clock.start + clock.now
    execute(code, network.values, network.fields[clock.subvolume], leap.least, 1, time, registers[0])
    return widen_over_counts(code, network.values, leap.most, time, time, registers[0], registers[1])


@subroutine
def _laws_allow(here: Subvolume, leap: Leap, length: float) -> bool:
    """Whether no law is stiff, and none has an edge or a narrow band that the leap could come to."""
    for pool, count in enumerate(here.counts):
        noise = _DEVIATIONS * math.sqrt(leap.variance[pool] * length)
        leap.least[pool] = max(min(count, leap.trial[pool]) - noise, 0.0)
        leap.most[pool] = max(count, leap.trial[pool]) + noise
    for r, reaction in enumerate(here.network.reactions):
        if reaction.code_end == 0 or reaction.factors < reaction.factors_end or here.scales[r] == 0:
            continue
        least, most = _range_of(here, leap, reaction)
        if least >= 0 and most * here.scales[r] * length < _NEGLIGIBLE:
            continue
        if not most - least <= _ROUGHEST * most < math.inf or _is_stiff(here, leap, reaction, length):
            return False
    return True


@inlined
def _look_ahead(here: Subvolume, leap: Leap, length: float) -> bool:
    """Fill `at_end`. False if the leap is too long; a fault out there is none of the path's."""
    for pool in range(len(here.counts)):
        leap.trial[pool] = here.counts[pool] + length * leap.drift[pool]
    evaluate(here, leap.trial, here.clock[0].now + length, 0.0, leap.at_end)
    is_sound = _is_smooth(here, leap, length) and here.report[0].status == chemistry.RUNNING
    here.report[0].status = chemistry.RUNNING
    return is_sound and (len(here.network.code) == 0 or _laws_allow(here, leap, length))


@inlined
def _shorten(here: Subvolume, leap: Leap, share: float) -> None:
    for r, rate in enumerate(here.rates):
        leap.at_end[r] = rate + share * (leap.at_end[r] - rate)


@inlined
def _apply(here: Subvolume, leap: Leap) -> bool:
    """The counts after `firings`, in `trial`. False if one would be negative."""
    for pool, count in enumerate(here.counts):
        leap.trial[pool] = count
    for r, reaction in enumerate(here.network.reactions):
        for change in here.network.terms[reaction.changes : reaction.changes_end]:
            leap.trial[change.pool] += change.amount * leap.firings[r]
    is_sound = True
    for count in leap.trial:
        is_sound &= count >= 0
    return is_sound


@inlined
def _draw(here: Subvolume, leap: Leap, length: float) -> bool:
    """Draw from the mean of the rates at both ends; then let the rates answer the noise, which keeps the variance."""
    clock = here.clock[0]
    for r, rate in enumerate(here.rates):
        leap.firings[r] = poisson(length * (rate + leap.at_end[r]) / 2, next_bits(clock)) if leap.is_leaping[r] else 0.0
    if not _apply(here, leap):
        return False
    evaluate(here, leap.trial, clock.now + length, 0.0, leap.with_noise)
    if here.report[0].status != chemistry.RUNNING:  # if the path itself comes there, its exact firings will say so
        here.report[0].status = chemistry.RUNNING
        return False
    for r, rate in enumerate(here.rates):
        answer = np.floor(length * (leap.with_noise[r] - leap.at_end[r]) / 2 + fraction(next_bits(clock)))
        if leap.is_leaping[r] and length * rate > 1:  # of fewer, too many would be cut off at zero
            leap.firings[r] = max(leap.firings[r] + answer, 0.0)
    return _apply(here, leap)


@inlined
def _accept(here: Subvolume, leap: Leap) -> None:
    report = here.report[0]
    for pool, count in enumerate(leap.trial):
        here.counts[pool] = count
        if count >= COUNT:
            chemistry.report_fault(report, chemistry.OVERFLOW, leap.firings.argmax(), here.clock[0].subvolume, count)
    for firings in leap.firings:
        report.firings += int(firings)


@inlined
def _fire_critical(here: Subvolume, leap: Leap) -> None:
    clock = here.clock[0]
    total = 0.0
    evaluate(here, here.counts, clock.now, 0.0, here.rates)
    for r in range(len(here.rates)):
        here.rates[r] *= not leap.is_leaping[r]
        total += here.rates[r]
    chosen = choose(here.rates, total * fraction(next_bits(clock)))
    if chosen >= 0:
        chemistry.fire(here.network, chosen, clock.subvolume, here.counts, 0, 1, here.report[0])
        here.report[0].firings += 1
    renew_hazard(clock)


@subroutine
def try_leap(here: Subvolume, leap: Leap) -> bool:
    """`here.rates` must hold the present rates. False, with nothing changed, where a leap would not pay."""
    clock = here.clock[0]
    fewest = FEWEST_FIRINGS + len(here.rates)
    leaping, critical = _classify(here, leap)
    length = _longest(here, leap)
    rest = clock.end - clock.now
    length = rest / max(np.ceil(rest / length), 1.0)
    while leaping * min(length, 1 / critical) >= fewest and not _look_ahead(here, leap, length):
        length /= 2
    if not leaping * min(length, 1 / critical) >= fewest:
        return False
    for r, rate in enumerate(here.rates):
        critical += (leap.at_end[r] - rate) / 2 * (not leap.is_leaping[r])
    wait = clock.hazard / critical if critical > 0 else math.inf
    taken = min(length, wait, clock.stop - clock.now)
    _shorten(here, leap, taken / length)
    if not _draw(here, leap, taken):
        return False
    _accept(here, leap)
    clock.now = clock.stop if taken == clock.stop - clock.now else clock.now + taken
    clock.hazard -= critical * taken
    if taken == wait:
        _fire_critical(here, leap)
    return True
