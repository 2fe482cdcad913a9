"""What every kernel does alike: evaluate a reaction, fire it, and report to Python.

A subvolume's counts are ``counts[base + pool * stride]``, so each kernel may lay them out as it likes.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.limits import COUNT
from rdmepar.system.network import Network
from rdmepar.system.programs.intervals import widen
from rdmepar.system.programs.program import execute
from rdmepar.system.system import System

# Why a kernel returned.
RUNNING, REACHED, TRIGGERED, REPLAN, LOOSE_BOUNDS, BAD_PROPENSITY, OVERFLOW, TOO_FAST = range(8)
STEPS_PER_CALL = 2**18  # then back to Python, so that Ctrl-C is seen
MOST_WAITS = 2.0**48  # a rate times the time; past it, rounding the times of events would bias the rate
# A span, as a share of the time; and a bound, over the values at the ends of that.
_INSTANT = 1e-12
_LOOSE = 1000

PROGRESS = np.dtype(
    [
        ("time", np.float64),
        ("horizon", np.float64),  # bounds on rates that change with time hold up to here
        (
            "rejections_left",
            np.int64,
        ),  # how many more of their candidates may be rejected before the bounds count as loose
        ("firings", np.int64),
        ("status", np.int64),
        ("reaction", np.int64),  # of a fault
        ("subvolume", np.int64),
        ("value", np.float64),
    ]
)
SIMPLE = np.dtype([("first", np.uint32), ("second", np.uint32), ("taken", np.float32), ("applies", np.uint32)])


def simple_forms(network: Network, pools: int) -> np.ndarray:
    """Mass action of order two or less is scale * counts[first] * (counts[second] - taken), with counts[pools] = 1."""
    forms = np.zeros(len(network.reactions), SIMPLE)
    for r, reaction in enumerate(network.reactions):
        factors = network.terms[reaction["factors"] : reaction["factors_end"]].tolist()
        (first, _), (second, taken) = [*factors, (pools, 0), (pools, 0)][:2]
        is_guarded = not factors and network.terms["amount"][reaction["changes"] : reaction["changes_end"]].min() < 0
        forms[r] = first, second, taken, len(factors) <= 2 and not reaction["code_end"] and not is_guarded
    return forms


@inlined
def simple_rate(form: Any, scale: float, counts: np.ndarray) -> float:
    return scale * counts[form.first] * (counts[form.second] - form.taken)


def complaint(status: int, value: float) -> str:
    return {
        BAD_PROPENSITY: f"its propensity is {value:g}; it must stay zero or more, and finite",
        OVERFLOW: "a count would overflow 2^53; check for runaway growth",
        TOO_FAST: f"at {value:.3g} events/s, times can no longer be told apart; check the rates",
    }.get(status, "its propensity has no finite bound here; check how it depends on t")


@inlined
def report_fault(progress: Any, status: int, reaction: int, subvolume: int, value: float) -> None:
    progress.status = status
    progress.reaction = reaction
    progress.subvolume = subvolume
    progress.value = value


@inlined
def add_wait(time: float, carry: float, wait: float) -> tuple[float, float]:
    """The new time, and what rounding took from it. Late in a run, short waits would otherwise stop the clock."""
    wait += carry
    later = time + wait
    return later, wait - (later - time)


@inlined
def mass_action(network: Network, reaction: Any, counts: np.ndarray, base: int, stride: int, product: float) -> float:
    for i in range(reaction.factors, reaction.factors_end):
        factor = network.terms[i]
        left = counts[uint64(base) + factor.pool * uint64(stride)] - factor.amount
        product *= left if left >= 1 else 0.0
    return product


@subroutine
def _formula(network: Network, r: int, v: int, counts: np.ndarray, stride: int, until: float, progress: Any) -> float:
    """The formula's value now, or its largest up to `until`."""
    reaction = network.reactions[r]
    code = network.code[reaction.code : reaction.code_end]
    registers = network.registers
    value = execute(code, network.values, network.fields[v], counts, stride, progress.time, registers[0])
    if not 0 <= value < math.inf:
        report_fault(progress, BAD_PROPENSITY, r, v, value)
        return 0.0
    if reaction.timed and until > progress.time:
        bound = widen(code, network.values, progress.time, until, registers[0], registers[1])[1] * (1 + 1e-12)
        if until - progress.time < _INSTANT * until:
            # No shorter span would tighten the bound of a formula whose parts all jump at once, as at a voltage step.
            at_ends = max(value, execute(code, network.values, network.fields[v], counts, stride, until, registers[1]))
            if at_ends > 0 and not bound < _LOOSE * at_ends:
                bound = at_ends
        value = max(value, bound)
        if not value < 1e15 and progress.status == RUNNING:
            report_fault(progress, LOOSE_BOUNDS, r, v, value)
        return value if value < 1e15 else 0.0
    return value


@inlined
def propensity(
    network: Network,
    r: int,
    v: int,
    counts: np.ndarray,
    base: int,
    stride: int,
    scale: float,
    until: float,
    progress: Any,
) -> float:
    """Zero where firing would make a count negative. If it changes with time, an upper bound from now to `until`."""
    reaction = network.reactions[uint64(r)]
    rate = mass_action(network, reaction, counts, base, stride, scale)
    if (reaction.code_end > 0 or reaction.factors == reaction.factors_end) and rate > 0:
        for i in range(reaction.changes, reaction.changes_end):
            change = network.terms[i]
            if counts[uint64(base) + change.pool * uint64(stride)] + change.amount < 0:
                return 0.0
        if reaction.code_end > 0:
            rate *= _formula(network, r, v, counts[base:], stride, until, progress)
    return rate


@inlined
def fire(network: Network, r: int, v: int, counts: np.ndarray, base: int, stride: int, progress: Any) -> None:
    reaction = network.reactions[uint64(r)]
    for i in range(reaction.changes, reaction.changes_end):
        change = network.terms[i]
        slot = uint64(base) + change.pool * uint64(stride)
        counts[slot] += change.amount
        if counts[slot] >= COUNT:
            report_fault(progress, OVERFLOW, r, v, counts[slot])


@inlined
def _add_to_regional_totals(network: Network, v: int, pool: int, amount: float, totals: np.ndarray) -> bool:
    """Whether any of them changed."""
    first = len(totals) - len(network.regional_pools)
    changed = False
    for gauge, its_pool in enumerate(network.regional_pools):
        if its_pool == uint64(pool) and network.regional_weights[gauge, v] != 0:
            totals[first + gauge] += amount * network.regional_weights[gauge, v]
            changed = True
    return changed


@subroutine
def _watch(network: Network, r: int, v: int, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    reaction = network.reactions[r]
    for change in network.terms[reaction.changes : reaction.changes_end]:
        totals[change.pool] += change.amount
        _add_to_regional_totals(network, v, change.pool, change.amount, totals)
    _test_conditions(network, totals, held, progress)


@subroutine
def _watch_jump(
    network: Network, pool: int, v: int, w: int, totals: np.ndarray, held: np.ndarray, progress: Any
) -> None:
    if _add_to_regional_totals(network, v, pool, -1.0, totals) | _add_to_regional_totals(network, w, pool, 1.0, totals):
        _test_conditions(network, totals, held, progress)


@inlined
def watch_jump(
    network: Network, pool: int, v: int, w: int, totals: np.ndarray, held: np.ndarray, progress: Any
) -> None:
    """As `watch_conditions`, after a jump from v to w."""
    if len(network.regional_pools):
        _watch_jump(network, uint64(pool), uint64(v), uint64(w), totals, held, progress)


@inlined
def _test_conditions(network: Network, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    for index, condition in enumerate(network.conditions):
        code = network.code[condition.code : condition.code_end]
        if execute(code, network.values, totals, totals, 1, progress.time, network.registers[0]) == 0:
            held[index] = False
        elif not held[index] and progress.status < BAD_PROPENSITY:
            progress.status = TRIGGERED


@inlined
def watch_conditions(network: Network, r: int, v: int, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    """After reaction `r` has fired: stop the kernel if an event's condition has turned true."""
    if len(held):
        _watch(network, uint64(r), uint64(v), totals, held, progress)


@kernel
def check_changing_rates(network: Network, scales: np.ndarray, counts: np.ndarray, reports: np.ndarray) -> None:
    """A rate that has sunk below zero has no candidates, so no kernel would look at it again."""
    for r, reaction in enumerate(network.reactions):
        for v in range(len(counts) if reaction.timed else 0):
            propensity(network, r, v, counts[v], 0, 1, scales[v, r], 0.0, reports[0])


@kernel
def _evaluate(network: Network, scales: np.ndarray, counts: np.ndarray, reports: np.ndarray) -> None:
    for v in range(len(scales)):
        for r in range(scales.shape[1]):
            scales[v, r] = propensity(network, r, v, counts[v], 0, 1, scales[v, r], 0.0, reports[0])


def propensities(system: System, time: float, counts: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """(subvolumes, reactions). Zero where a formula has no sound value."""
    (network, rates) = system.kinetics(parameters)
    reports = np.zeros(1, PROGRESS)
    reports["time"] = time
    _evaluate(network, rates, np.ascontiguousarray(counts), reports)
    return rates


def firing_rate(system: System, time: float, state: np.ndarray) -> float:
    """Jumps and reactions in a second."""
    counts = system.counts(state)
    reacting = propensities(system, time, counts, system.parameters_in(state))
    return float((system.diffusion.leaving * counts).sum() + reacting.sum())


@inlined
def note_candidate(progress: Any, accepted: bool) -> None:
    """Keep count of how well the bound on a changing rate fits it."""
    progress.rejections_left += 3 if accepted else -1
    if progress.rejections_left < 0 and progress.status == RUNNING:
        progress.status = LOOSE_BOUNDS
