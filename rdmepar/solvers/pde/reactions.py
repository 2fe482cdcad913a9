"""The rate equations of the reactions, and their exact Jacobian. Orders above one are powers of the count."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.solvers.pde.excursions import Line, bounds_on, excursion
from rdmepar.system.network import Network
from rdmepar.system.programs.derivatives import add_gradient
from rdmepar.system.programs.intervals import widen, widen_over_counts
from rdmepar.system.programs.program import COUNT, FIELD, execute
from rdmepar.system.system import System

_LAST_TRACE = 1e-9  # molecules; a formula that would go on using a species up fades out below this


class Reactions(NamedTuple):
    network: Network
    coefficients: np.ndarray
    inputs: np.ndarray  # the pools that each reaction reads
    inputs_at: np.ndarray
    targets: np.ndarray  # for each reaction, input and change in turn: where the derivative goes in a subvolume's block
    local: np.ndarray  # working space: one subvolume's counts, never negative
    gradient: np.ndarray
    corners: np.ndarray
    reads_counts: np.ndarray  # for each reaction, whether it has a formula that does
    last_trace: float
    is_mass_action: bool  # all of them, with whatever rates in t


def reactions_of(system: System, parameters: np.ndarray) -> Reactions:
    """With blocks laid out as dense matrices, row by row."""
    network, coefficients = system.kinetics(parameters, is_mean_field=True)
    pools = system.shape[1]
    reactions = network.reactions
    readers = np.repeat(np.arange(pools), network.dependents_at[:, 2].astype(int) - network.dependents_at[:, 0])
    order = np.argsort(network.dependents, kind="stable")
    inputs = readers[order]
    owners = network.dependents[order]
    first_in_row = network.terms["pool"].astype(int) * pools
    rows = [first_in_row[reactions["changes"][r] : reactions["changes_end"][r]] for r in owners]
    targets = np.concatenate([np.zeros(0, int), *(row + pool for row, pool in zip(rows, inputs, strict=True))])
    inputs_at = np.searchsorted(owners, np.arange(len(reactions) + 1))
    reads_counts = np.array([COUNT in network.code[r["code"] : r["code_end"], 0] for r in reactions], bool)
    has_inputs = np.diff(inputs_at) > 0
    return Reactions(
        network=network,
        coefficients=coefficients,
        inputs=inputs,
        inputs_at=inputs_at,
        targets=targets,
        local=np.zeros(pools),
        gradient=np.zeros(pools),
        corners=np.zeros((2, pools)),
        reads_counts=reads_counts,
        last_trace=_LAST_TRACE * system.absolute_tolerance_scale,
        is_mass_action=not np.any(has_inputs & (reactions["factors"] == reactions["factors_end"])),
    )


@inlined
def _product(c: Reactions, reaction: Any, skipped: int) -> float:
    product = 1.0
    for i in range(reaction.factors, reaction.factors_end):
        product *= c.local[c.network.terms[i].pool] if i != skipped else 1.0
    return product


@inlined
def _formula(c: Reactions, reaction: Any, v: int, t: float) -> float:
    if reaction.code_end == 0:
        return 1.0
    network = c.network
    code = network.code[reaction.code : reaction.code_end]
    return execute(code, network.values, network.fields[v], c.local, 1, t, network.registers[0])


@inlined
def _fade(c: Reactions, reaction: Any, skipped: int) -> float:
    """What is left of a formula's rate for want of the species that it uses up."""
    fade = 1.0
    if reaction.factors == reaction.factors_end:
        for change in c.network.terms[reaction.changes : reaction.changes_end]:
            if change.amount < 0 and c.local[change.pool] < c.last_trace and int64(change.pool) != skipped:
                fade *= c.local[change.pool] / c.last_trace
    return fade


@inlined
def _load(c: Reactions, x: np.ndarray, v: int) -> None:
    for pool in range(len(c.local)):
        c.local[pool] = max(x[v * len(c.local) + pool], 0.0)


@inlined
def _rate(c: Reactions, r: int, v: int, t: float) -> float:
    reaction = c.network.reactions[r]
    rate = c.coefficients[v, r] * _product(c, reaction, -1) * _fade(c, reaction, -1)
    return rate * _formula(c, reaction, v, t) if rate != 0 else 0.0


@kernel
def add_rates(c: Reactions, t: float, x: np.ndarray, out: np.ndarray) -> None:
    for v in range(len(c.coefficients)):
        _load(c, x, v)
        for r, reaction in enumerate(c.network.reactions):
            rate = _rate(c, r, v, t)
            for change in c.network.terms[reaction.changes : reaction.changes_end]:
                out[v * len(c.local) + int64(change.pool)] += change.amount * rate


@inlined
def _differentiate(c: Reactions, reaction: Any, v: int, t: float, scale: float) -> float:
    """Add the rate's gradient to `c.gradient`, and give its derivative in time."""
    network = c.network
    value = _formula(c, reaction, v, t)
    fade = _fade(c, reaction, -1)
    if not math.isfinite(value):
        return 0.0
    for i in range(reaction.factors, reaction.factors_end):
        c.gradient[network.terms[i].pool] += scale * value * _product(c, reaction, i)
    for change in network.terms[reaction.changes : reaction.changes_end if fade < 1 and value > 0 else 0]:
        if change.amount < 0 and c.local[change.pool] < c.last_trace:
            c.gradient[change.pool] += scale * value * _fade(c, reaction, int64(change.pool)) / c.last_trace
    if reaction.code_end == 0:
        return 0.0
    code = network.code[reaction.code : reaction.code_end]
    weight = scale * fade * _product(c, reaction, -1)
    return add_gradient(code, network.values, network.registers[0], network.registers[1], weight, c.gradient)


@kernel
def jacobian(c: Reactions, t: float, x: np.ndarray, blocks: np.ndarray, by_time: np.ndarray) -> None:
    blocks[:] = 0.0
    by_time[:] = 0.0
    for v in range(len(c.coefficients)):
        _load(c, x, v)
        target = 0
        for r, reaction in enumerate(c.network.reactions):
            changes = c.network.terms[reaction.changes : reaction.changes_end]
            drift = _differentiate(c, reaction, v, t, c.coefficients[v, r]) if c.coefficients[v, r] else 0.0
            for change in changes:
                by_time[v * len(c.local) + int64(change.pool)] += change.amount * drift
            for pool in c.inputs[c.inputs_at[r] : c.inputs_at[r + 1]]:
                for change in changes:
                    blocks[v, c.targets[target]] += change.amount * c.gradient[pool]
                    target += 1
                c.gradient[pool] = 0.0


@kernel
def unseen_events(c: Reactions, start: float, end: float, x: np.ndarray, rtol: float) -> float:
    """The most events that a pulse between the ends of a step might hide from it."""
    network = c.network
    worst = 0.0
    for r, reaction in enumerate(network.reactions):
        for v in range(len(c.coefficients) if reaction.timed else 0):
            _load(c, x, v)
            first = _formula(c, reaction, v, start)
            last = _formula(c, reaction, v, end)
            code = network.code[reaction.code : reaction.code_end]
            least, most = widen(code, network.values, start, end, network.registers[0], network.registers[1])
            slack = abs(last - first) / 2 + math.sqrt(rtol) * max(first, last)  # bounds are loose on any slope
            excess = max(most - max(first, last), min(first, last) - max(least, 0.0)) - slack
            scale = c.coefficients[v, r] * _product(c, reaction, -1)
            if scale > 0 and excess > 0:
                worst = max(worst, excess * scale * (end - start))
    return worst


@kernel
def hides_a_band(c: Reactions, start: float, end: float, x: np.ndarray, y: np.ndarray, rtol: float, few: float) -> bool:
    """Whether, at counts between those of x and of y, a formula gives over so few events that neither end shows."""
    network = c.network
    pools = len(c.local)
    for r, reaction in enumerate(network.reactions):
        code = network.code[reaction.code : reaction.code_end]
        for v in range(len(c.coefficients) if c.reads_counts[r] else 0):
            if c.coefficients[v, r] > 0:
                fields = network.fields[v]
                line = Line(x[v * pools :], y[v * pools :], start, end, c.corners)
                first = bounds_on(network, code, fields, line, 0.0, 0.0)[0]
                last = bounds_on(network, code, fields, line, 1.0, 1.0)[0]
                slack = abs(last - first) / 2 + math.sqrt(rtol) * max(abs(first), abs(last))
                faint = few / (c.coefficients[v, r] * (end - start))
                least = min(first, last) - slack - faint
                most = max(first, last) + slack + faint
                _load(c, x, v)
                if last >= 0 and (first >= 0 or _fade(c, reaction, -1) == 0):
                    least = max(least, -faint)  # a law that is negative on the way must be seen to be
                if math.isfinite(slack) and excursion(network, code, fields, line, least, most) >= 0:
                    return True
    return False


@inlined
def _add_own_slopes(c: Reactions, t: float, x: np.ndarray, v: int, slopes: np.ndarray) -> None:
    """How steeply formulas change each count, with that count itself."""
    _load(c, x, v)
    for r, reaction in enumerate(c.network.reactions):
        if reaction.factors == reaction.factors_end and c.coefficients[v, r] and c.inputs_at[r + 1] > c.inputs_at[r]:
            _differentiate(c, reaction, v, t, c.coefficients[v, r])
            for change in c.network.terms[reaction.changes : reaction.changes_end]:
                slopes[change.pool] += abs(change.amount * c.gradient[change.pool])
            for pool in c.inputs[c.inputs_at[r] : c.inputs_at[r + 1]]:
                c.gradient[pool] = 0.0


@kernel
def undamp(c: Reactions, start: float, end: float, x: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
    """A steep slope at the start damps a step, and the estimate of its error too. If the slope is gone by the end, as
    where an empty species begins to fill, undo that on the estimate."""
    pools = len(c.local)
    before = c.corners[0]
    after = c.corners[1]
    for v in range(len(c.coefficients)):
        before[:] = 2 / (end - start)
        after[:] = 2 / (end - start)
        _add_own_slopes(c, start, x, v, before)
        _add_own_slopes(c, end, y, v, after)
        for pool in range(pools):
            error[v * pools + pool] *= max(before[pool] / after[pool], 1.0)


@subroutine
def _may_be_negative(c: Reactions, r: int, v: int, t: float, rtol: float) -> bool:
    """It is within the solver's error of zero; or lies between whole counts where it is not, as A (A - 1) does."""
    network = c.network
    reaction = c.network.reactions[r]
    least = c.corners[0]
    most = c.corners[1]
    code = network.code[reaction.code : reaction.code_end]
    lo = network.registers[0]
    hi = network.registers[1]
    for pool, count in enumerate(c.local):
        least[pool] = count * max(1 - 30 * rtol, 0.0)
        most[pool] = count * (1 + 30 * rtol)
    execute(code, network.values, network.fields[v], least, 1, t, lo)
    if widen_over_counts(code, network.values, most, t, t, lo, hi)[1] >= 0:
        return True
    for i in range(len(code)):
        if code[i, 0] == FIELD:  # a law, on concentrations
            return False
    for pool, count in enumerate(c.local):
        least[pool] = np.floor(count)
        most[pool] = np.ceil(count)
    below = execute(code, network.values, network.fields[v], least, 1, t, lo)
    return below >= 0 and execute(code, network.values, network.fields[v], most, 1, t, lo) >= 0


@kernel
def first_bad_rate(c: Reactions, t: float, x: np.ndarray, rtol: float) -> tuple[int, int, float]:
    """The reaction (-1 if none), subvolume and value of a rate that is NaN, infinite or negative."""
    slack = 1e-3 / max(t, 1e-9)  # so slight that it has not undone a molecule
    for v in range(len(c.coefficients)):
        _load(c, x, v)
        for r, reaction in enumerate(c.network.reactions):
            rate = _rate(c, r, v, t) if reaction.code_end else 0.0
            if not rate < math.inf or (rate < -slack and not _may_be_negative(c, r, v, t, rtol)):
                return r, v, rate
    return -1, 0, 0.0
