"""The rate equations of the reactions, and their exact Jacobian. Orders above one are powers of the count."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from rdmepar.jit import kernel, step
from rdmepar.system.derivatives import add_gradient
from rdmepar.system.intervals import widen
from rdmepar.system.network import Network
from rdmepar.system.program import execute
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


def reactions_of(system: System, parameters: np.ndarray) -> Reactions:
    """With blocks laid out as dense matrices, row by row."""
    network, coefficients = system.kinetics(parameters)
    pools, reactions = system.shape[1], network.reactions
    readers = np.repeat(np.arange(pools), network.dependents_at[:, 2].astype(int) - network.dependents_at[:, 0])
    order = np.argsort(network.dependents, kind="stable")
    inputs, owners = readers[order], network.dependents[order]
    first_in_row = network.terms["pool"].astype(int) * pools
    rows = [first_in_row[reactions["changes"][r] : reactions["changes_end"][r]] for r in owners]
    targets = np.concatenate([np.zeros(0, int), *(row + pool for row, pool in zip(rows, inputs, strict=True))])
    inputs_at = np.searchsorted(owners, np.arange(len(reactions) + 1))
    return Reactions(network, coefficients, inputs, inputs_at, targets, np.zeros(pools), np.zeros(pools))


@step
def _product(c: Reactions, reaction: Any, skipped: int) -> float:
    product = 1.0
    for i in range(reaction.factors, reaction.factors_end):
        product *= c.local[c.network.terms[i].pool] if i != skipped else 1.0
    return product


@step
def _formula(c: Reactions, reaction: Any, v: int, t: float) -> float:
    if reaction.code_end == 0:
        return 1.0
    network = c.network
    code = network.code[reaction.code : reaction.code_end]
    return execute(code, network.values, network.fields[v], c.local, 1, t, network.registers[0])


@step
def _scarcest(c: Reactions, reaction: Any) -> tuple[float, int]:
    """How far the reaction has faded for want of a species that it uses up, and which one that is."""
    fade, pool = 1.0, -1
    if reaction.factors == reaction.factors_end:
        for change in c.network.terms[reaction.changes : reaction.changes_end]:
            if change.amount < 0 and c.local[change.pool] < fade * _LAST_TRACE:
                fade, pool = c.local[change.pool] / _LAST_TRACE, int64(change.pool)
    return fade, pool


@step
def _load(c: Reactions, x: np.ndarray, v: int) -> None:
    for pool in range(len(c.local)):
        c.local[pool] = max(x[v * len(c.local) + pool], 0.0)


@step
def _rate(c: Reactions, r: int, v: int, t: float) -> float:
    reaction = c.network.reactions[r]
    rate = c.coefficients[v, r] * _product(c, reaction, -1) * _scarcest(c, reaction)[0]
    return rate * _formula(c, reaction, v, t) if rate != 0 else 0.0


@kernel
def add_rates(c: Reactions, t: float, x: np.ndarray, out: np.ndarray) -> None:
    for v in range(len(c.coefficients)):
        _load(c, x, v)
        for r, reaction in enumerate(c.network.reactions):
            rate = _rate(c, r, v, t)
            for change in c.network.terms[reaction.changes : reaction.changes_end]:
                out[v * len(c.local) + int64(change.pool)] += change.amount * rate


@step
def _differentiate(c: Reactions, reaction: Any, v: int, t: float, scale: float) -> float:
    """Add the rate's gradient to `c.gradient`, and give its derivative in time."""
    network, value = c.network, _formula(c, reaction, v, t)
    fade, scarce = _scarcest(c, reaction)
    if not math.isfinite(value):
        return 0.0
    for i in range(reaction.factors, reaction.factors_end):
        c.gradient[network.terms[i].pool] += scale * value * _product(c, reaction, i)
    if scarce >= 0:
        c.gradient[scarce] += scale * value / _LAST_TRACE
    if reaction.code_end == 0:
        return 0.0
    code, weight = network.code[reaction.code : reaction.code_end], scale * fade * _product(c, reaction, -1)
    return add_gradient(code, network.registers[0], network.registers[1], weight, c.gradient)


@kernel
def jacobian(c: Reactions, t: float, x: np.ndarray, blocks: np.ndarray, by_time: np.ndarray) -> None:
    blocks[:], by_time[:] = 0.0, 0.0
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
    network, worst = c.network, 0.0
    for r, reaction in enumerate(network.reactions):
        for v in range(len(c.coefficients) if reaction.timed else 0):
            _load(c, x, v)
            first, last = _formula(c, reaction, v, start), _formula(c, reaction, v, end)
            code = network.code[reaction.code : reaction.code_end]
            least, most = widen(code, start, end, network.registers[0], network.registers[1])
            slack = abs(last - first) / 2 + math.sqrt(rtol) * max(first, last)  # bounds are loose on any slope
            excess = max(most - max(first, last), min(first, last) - max(least, 0.0)) - slack
            scale = c.coefficients[v, r] * _product(c, reaction, -1)
            if scale > 0 and excess > 0:
                worst = max(worst, excess * scale * (end - start))
    return worst


@kernel
def first_bad_rate(c: Reactions, t: float, x: np.ndarray, slack: float) -> tuple[int, int, float]:
    """The reaction (-1 if none), subvolume and value of a rate that is NaN, infinite or below -slack."""
    for v in range(len(c.coefficients)):
        _load(c, x, v)
        for r in range(len(c.network.reactions)):
            rate = _rate(c, r, v, t)
            if not -slack <= rate < math.inf:
                return r, v, rate
    return -1, 0, 0.0
