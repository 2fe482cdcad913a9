"""How fast the firings are that depend on the continuous pools or act on them, and the steps that this allows.

A molecule may change its form within a step, so hazards are judged as if each form were there, in every subvolume that
has a molecule of any. All limits were chosen so that each adds an error of about 1% at most (`validation/hybrid.py`).
"""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import copy
from rdmepar.solvers.pde.excursions import Line, bounds_on, excursion
from rdmepar.solvers.split.hybrid.discrete import show_inputs
from rdmepar.solvers.split.hybrid.state import Hybrid
from rdmepar.system.firing.chemistry import LOOSE_BOUNDS, NO_BOUND, RUNNING, propensity

# A hazard may change by this share over a step. The trapezoidal rule is then off by a twelfth of its square. Less is
# allowed after a single firing, which may have put a kink into the course of the hazard.
_MOST_CHANGE_IN_A_BATCH = 0.3
_MOST_CHANGE = 0.1
_NEGLIGIBLE_FIRINGS = 1e-4  # in a step, in the whole mesh
# The firings of one step may change a hazard by the first share over the whole mesh. From place to place the change is
# mostly noise, which the next step makes up for, and it may be the second.
_MOST_CORRECTION = 0.05
_MOST_LOCAL_CORRECTION = 0.2
_MOST_CORRECTION_OF_A_TOTAL = 0.01  # beside the noise of the firings themselves
_MOST_CHANGE_OF_A_CATALYST = 0.1  # in its total, likewise; the fluxes take it to change along a straight line
_DEVIATIONS = 4  # of that noise
_SHARE_OF_A_LIFETIME = 0.1  # that a step may be, for a single molecule that steers the continuous pools
_SHARE_OF_A_LIFETIME_AMONG_MANY = 0.4  # the variance that they pass on is then 5% too high
_WEIGHT_IF_EMPTY = 1e-3  # of a subvolume with no molecule, into which one might diffuse
_OUTGROWN = 2  # times the hazard for which an epoch was planned


@subroutine
def _weigh_subvolumes(hybrid: Hybrid) -> None:
    weights = hybrid.hazards.weights
    weights[:] = _WEIGHT_IF_EMPTY if len(hybrid.hazards.partners) else 1.0
    for pool in hybrid.hazards.partners:
        counts = hybrid.discrete.counts[pool]
        for i in range(len(weights)):
            weights[i] = 1.0 if counts[i] > 0 else weights[i]


@inlined
def _load_counts(hybrid: Hybrid, i: int, least: float) -> None:
    """Copy to `local` the counts of one subvolume that the watched reactions read or change, with so many at least."""
    for pool in hybrid.hazards.partners:
        hybrid.hazards.local[pool] = max(hybrid.discrete.counts[pool, i], least)


@subroutine
def _sound_rate(hybrid: Hybrid, r: int, i: int, until: float) -> float:
    """Return a rate at the counts in `local`, or a bound on it. A fault is left for the firings themselves to meet."""
    report = hybrid.hazards.report[0]
    report.status = RUNNING
    scale = hybrid.discrete.scales[r, i]
    return propensity(hybrid.discrete.network, r, i, hybrid.hazards.local, 0, 1, scale, until, report)


@inlined
def _has_reactants(reaction: Any) -> bool:
    return reaction.factors < reaction.factors_end


@subroutine
def _fill_mass_action(hybrid: Hybrid, r: int, least: float, rates: np.ndarray) -> None:
    """Fill in a rate in each subvolume, with so many molecules of each reactant to spare at least."""
    network = hybrid.discrete.network
    copy(rates, hybrid.discrete.scales[r])
    for factor in network.terms[network.reactions[r].factors : network.reactions[r].factors_end]:
        counts = hybrid.discrete.counts[factor.pool]
        taken = factor.amount
        for i in range(len(rates)):
            rates[i] *= max(counts[i] - taken, least)


@inlined
def _fill_formula(hybrid: Hybrid, r: int, rates: np.ndarray) -> None:
    network = hybrid.discrete.network
    local = hybrid.hazards.local
    for i, scale in enumerate(hybrid.discrete.scales[r]):
        rates[i] = 0.0
        if scale > 0:
            _load_counts(hybrid, i, 1.0)
            for factor in network.terms[network.reactions[r].factors : network.reactions[r].factors_end]:
                local[factor.pool] = max(local[factor.pool], factor.amount + 1)
            rates[i] = _sound_rate(hybrid, r, i, 0.0)


@subroutine
def fill_rates(hybrid: Hybrid, x: np.ndarray, rates: np.ndarray) -> None:
    """Fill in the weighted rates of the driven reactions, with the continuous pools at x."""
    hazards = hybrid.hazards
    network = hybrid.discrete.network
    show_inputs(hybrid, x, x)
    _weigh_subvolumes(hybrid)
    hazards.report[0].time = hybrid.clock[0].time
    for k, r in enumerate(hazards.watched):
        if not hazards.driven[r]:
            continue
        reaction = network.reactions[r]
        row = rates[k]
        if reaction.code_end == 0:
            _fill_mass_action(hybrid, r, 1.0, row)
        else:
            _fill_formula(hybrid, r, row)
        if _has_reactants(reaction):
            for i in range(len(row)):
                row[i] *= hazards.weights[i]


@inlined
def _change_over_allowed(hybrid: Hybrid, share: float, local_share: float) -> float:
    """Return the worst change from `before` to `after`, over a share of the rate and what is negligible.

    The first share is for the change of the sum over the mesh, and the second for the sum of the changes' sizes.
    """
    hazards = hybrid.hazards
    worst = 0.0
    for k in range(len(hazards.watched)):
        change = 0.0
        local_change = 0.0
        larger = 0.0
        for i in range(hazards.before.shape[1]):
            change += hazards.after[k, i] - hazards.before[k, i]
            local_change += abs(hazards.after[k, i] - hazards.before[k, i])
            larger += max(hazards.after[k, i], hazards.before[k, i])
        negligible = _NEGLIGIBLE_FIRINGS / hybrid.clock[0].step
        worst = max(
            worst, abs(change) / (share * larger + negligible), local_change / (local_share * larger + negligible)
        )
    return worst


@subroutine
def change_in_a_step(hybrid: Hybrid) -> float:
    """Return by how much the prediction changes the hazards, over what is allowed. `before` must hold the path's."""
    hazards = hybrid.hazards
    fill_rates(hybrid, hybrid.continuous.predicted, hazards.after)
    for k, planned in enumerate(hazards.planned):
        if hazards.after[k].sum() > _OUTGROWN * planned + _NEGLIGIBLE_FIRINGS / hybrid.clock[0].longest:
            hybrid.clock[0].is_outdated = True
    share = _MOST_CHANGE_IN_A_BATCH if hybrid.clock[0].is_batch else _MOST_CHANGE
    change = _change_over_allowed(hybrid, share, share)
    if change <= 1 and _hides_a_band(hybrid):
        return 2.0
    return change


@inlined
def _hides_a_band(hybrid: Hybrid) -> bool:
    """Return True if a hazard peaks or dips on the way from the path to the prediction, where neither end shows it."""
    hazards = hybrid.hazards
    network = hybrid.discrete.network
    clock = hybrid.clock[0]
    pools = len(hybrid.continuous.pools)
    first = hazards.line[0]
    last = hazards.line[1]
    corners = hazards.line[2:4]
    floors = hazards.line[4]
    for k, r in enumerate(hazards.watched):
        code = hazards.code[network.reactions[r].code : network.reactions[r].code_end]
        if not hazards.may_hide[k]:
            continue
        for i, v in enumerate(hybrid.discrete.permutation):
            scale = hybrid.discrete.scales[r, i]
            if scale == 0:
                continue
            scale *= hazards.weights[i]
            _load_counts(hybrid, i, 1.0)
            # In this copy of the code, the fields of the inputs are counts after those of the pools.
            counts = len(hazards.local)
            for pool, count in enumerate(hazards.local):
                first[pool] = count
                last[pool] = count
            for column in range(2 * len(hazards.inputs)):
                unknown = v * pools + hazards.inputs[column // 2]
                first[counts + column] = hybrid.continuous.x[unknown]
                last[counts + column] = hybrid.continuous.predicted[unknown]
            line = Line(first, last, clock.time, clock.time, corners, floors)
            at_start = bounds_on(network, code, network.fields[i], line, 0.0, 0.0)[0]
            at_end = bounds_on(network, code, network.fields[i], line, 1.0, 1.0)[0]
            slack = _MOST_CHANGE * max(at_start, at_end) + _NEGLIGIBLE_FIRINGS / (scale * clock.step)
            least = min(at_start, at_end) - slack
            most = max(at_start, at_end) + slack
            if math.isfinite(slack) and excursion(network, code, network.fields[i], line, least, most) >= 0:
                return True
    return False


@subroutine
def correction_in_a_step(hybrid: Hybrid) -> float:
    """Return by how much the firings have changed the prediction, over what is allowed. `after` must hold its rates."""
    continuous = hybrid.continuous
    fill_rates(hybrid, continuous.trial, hybrid.hazards.before)
    worst = _change_over_allowed(hybrid, _MOST_CORRECTION, _MOST_LOCAL_CORRECTION)
    pools = len(continuous.pools)
    noise = _DEVIATIONS * math.sqrt(hybrid.clock[0].coupled_firings + 1)
    for pool in range(pools):
        correction = 0.0
        total = 0.0
        added = 0.0
        for i in range(pool, len(continuous.x), pools):
            correction += continuous.trial[i] - continuous.predicted[i]
            total += abs(continuous.trial[i])
            added += abs(continuous.added[i])
        if added > 0:
            worst = max(worst, abs(correction) / (_MOST_CORRECTION_OF_A_TOTAL * total + noise))
    for pool in hybrid.hazards.steering:
        before = hybrid.discrete.counts[pool].sum()
        after = hybrid.discrete.trial[pool].sum()
        worst = max(worst, abs(after - before) / (_MOST_CHANGE_OF_A_CATALYST * max(before, after) + noise))
    return worst


@subroutine
def coupled_rate(hybrid: Hybrid, span: float) -> tuple[float, float]:
    """Return the coupled firings in a second, and the longest batch that the lifetimes allow.

    Both hold for the span.
    """
    hazards = hybrid.hazards
    discrete = hybrid.discrete
    show_inputs(hybrid, hybrid.continuous.x, hybrid.continuous.x)
    _weigh_subvolumes(hybrid)
    hazards.report[0].time = hybrid.clock[0].time
    until = hybrid.clock[0].time + span
    total = 0.0
    longest = math.inf
    for r in hazards.watched:
        if not hazards.coupled[r]:
            continue
        reaction = discrete.network.reactions[r]
        if reaction.code_end == 0 and not hazards.abrupt[r]:
            _fill_mass_action(hybrid, r, 0.0, hazards.rates)
            total += hazards.rates.sum()
            continue
        for i, scale in enumerate(discrete.scales[r]):
            if scale == 0:
                continue
            _load_counts(hybrid, i, 0.0)
            total += _sound_rate(hybrid, r, i, until)
            if hazards.report[0].status == LOOSE_BOUNDS:
                return NO_BOUND, 0.0
            if hazards.abrupt[r] and (hazards.weights[i] == 1 or not _has_reactants(reaction)):
                _load_counts(hybrid, i, 1.0)
                longest = min(longest, _longest_batch(hybrid, reaction, _sound_rate(hybrid, r, i, until)))
    return total, longest


@inlined
def _longest_batch(hybrid: Hybrid, reaction: Any, rate: float) -> float:
    """Return a share of the time in which a reaction turns over the scarcest pool that it changes, in `local`."""
    molecules = math.inf
    for change in hybrid.discrete.network.terms[reaction.changes : reaction.changes_end - 1]:  # The last is the tally.
        molecules = min(molecules, hybrid.hazards.local[change.pool] / abs(change.amount))
    molecules = max(molecules, 1.0)
    share = min(_SHARE_OF_A_LIFETIME * math.sqrt(molecules), _SHARE_OF_A_LIFETIME_AMONG_MANY)
    return share * molecules / rate if rate > 0 else math.inf
