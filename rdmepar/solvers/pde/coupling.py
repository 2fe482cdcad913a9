"""What reaches from one subvolume to all others: the totals that the rate of a parameter reads.

Each total adds a matrix of rank one to the Jacobian, U V', where V has the total's weights and U is the derivative of
dx/dt by it. Woodbury's identity solves with that for the price of one more local solve for each total.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.kernels.packed import Packed
from rdmepar.solvers.pde import lu
from rdmepar.solvers.pde.reactions import Reactions, add_rates
from rdmepar.solvers.pde.rosenbrock import make_integrator
from rdmepar.system.system import System

# This share of a total is its change in a difference quotient. It balances truncation against rounding.
_NUDGE = math.sqrt(np.finfo(float).eps)


class Coupling(Packed):
    values: np.ndarray  # (totals,): a view of their places among the network's values
    pools: np.ndarray  # (totals,): of each; or -1 for one that is no unknown, and that the caller sets
    weights: np.ndarray  # (totals, subvolumes)
    tolerances: np.ndarray  # (totals,): the size below which each is as good as zero
    readers: np.ndarray  # (pools,): whether each is a parameter with a rate
    responses: np.ndarray  # (totals, unknowns): the columns of U, each solved with the local matrix
    capacitance: np.ndarray  # (totals, totals): the LU factors of I - V' responses
    pivots: np.ndarray
    projections: np.ndarray  # (totals,): working space
    sources: np.ndarray  # (unknowns,): a constant that is added to dx/dt


class Coupled(NamedTuple):
    """A problem of `dense` or of `sparse`, with the coupling around it."""

    reactions: Reactions
    local: Any
    coupling: Coupling


class SmallCoupled(Packed):
    """The same for `dense`, as kernels take it."""

    reactions: Reactions
    local: Any
    coupling: Coupling


class Operations(NamedTuple):
    """These are as `make_integrator` describes them."""

    rates: Any
    linearise: Any
    solve: Any
    integrate: Any


def coupled(system: System, local: Any) -> Coupled:
    totals = system.continuum.totals
    first = system.blank.parameters.size + system.blank.constants.size
    pools = np.array([pool for pool, _ in totals], np.int64)
    coupling = Coupling(
        values=local.reactions.network.values[first : first + len(totals)],
        pools=pools,
        weights=np.array([weights for _, weights in totals], float).reshape(len(totals), system.shape[0]),
        tolerances=system.continuum.tolerances[pools] * system.absolute_tolerance_scale,
        readers=system.continuum.is_parameter,
        responses=np.zeros((len(totals), system.sizes.size)),
        capacitance=np.zeros((len(totals), len(totals))),
        pivots=np.zeros(len(totals), np.int64),
        projections=np.zeros(len(totals)),
        sources=np.zeros(system.sizes.size),
    )
    return Coupled(local.reactions, local, coupling)


def even_out_parameters(system: System, counts: np.ndarray) -> None:
    """Give each parameter one value, where an iterative solver has left it uneven within its tolerance."""
    if len(counts) > 1 and system.partition:
        for pool in np.flatnonzero(system.continuum.is_parameter):
            counts[:, pool] = np.median(counts[:, pool])


@inlined
def _total(coupling: Coupling, k: int, x: np.ndarray) -> float:
    """Return total k of the vector x."""
    pool = coupling.pools[k]
    if pool < 0:
        return 0.0
    subvolumes = coupling.weights.shape[1]
    pools = len(x) // subvolumes
    total = 0.0
    for v in range(subvolumes):
        total += coupling.weights[k, v] * x[v * pools + pool]
    return total


@kernel
def set_totals(coupling: Coupling, x: np.ndarray) -> None:
    """Put the totals of x where the programs read them."""
    for k, pool in enumerate(coupling.pools):
        if pool >= 0:
            coupling.values[k] = _total(coupling, k, x)


@kernel
def _add_sources(coupling: Coupling, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += coupling.sources[i]


@kernel
def _differentiate_by_total(reactions: Reactions, coupling: Coupling, k: int, t: float, x: np.ndarray) -> None:
    """Set response k to the derivative of dx/dt by total k."""
    response = coupling.responses[k]
    response[:] = 0.0
    if coupling.pools[k] < 0:
        return
    total = coupling.values[k]
    nudge = _NUDGE * max(abs(total), coupling.tolerances[k])
    add_rates(reactions, t, x, response)
    for i in range(len(response)):
        response[i] = -response[i]
    coupling.values[k] = total + nudge
    add_rates(reactions, t, x, response)
    coupling.values[k] = total
    # Only parameters read totals, and each has a single rate. Anywhere else, what is left is rounding.
    pools = len(reactions.floors)
    for i in range(len(response)):
        response[i] = response[i] / nudge if coupling.readers[i % pools] else 0.0


@kernel
def _factorise_capacitance(coupling: Coupling) -> None:
    for row in range(len(coupling.pools)):
        for column in range(len(coupling.pools)):
            coupling.capacitance[row, column] = -_total(coupling, row, coupling.responses[column])
        coupling.capacitance[row, row] += 1
    lu.factorise(coupling.capacitance, coupling.pivots)


@kernel
def _add_responses(coupling: Coupling, b: np.ndarray) -> None:
    """Turn the solution with the local matrix into that with the whole one."""
    for k in range(len(coupling.pools)):
        coupling.projections[k] = _total(coupling, k, b)
    lu.substitute(coupling.capacitance, coupling.pivots, coupling.projections)
    for k, weight in enumerate(coupling.projections):
        for i in range(len(b)):
            b[i] += weight * coupling.responses[k, i]


def make_operations(local: Any, is_compiled: bool) -> Operations:
    """Return the operations on a `Coupled`, from those of the module `dense` or `sparse`."""
    local_rates = local.rates
    local_linearise = local.linearise
    local_solve = local.solve

    def part(function: Callable[..., Any]) -> Any:
        return inlined(function) if is_compiled else function

    @part
    def rates(problem: Coupled, t: float, x: np.ndarray, out: np.ndarray) -> None:
        set_totals(problem.coupling, x)
        local_rates(problem.local, t, x, out)
        _add_sources(problem.coupling, out)

    @part
    def linearise(problem: Coupled, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
        coupling = problem.coupling
        set_totals(coupling, x)
        local_linearise(problem.local, t, x, shift, by_time)
        for k in range(len(coupling.pools)):
            _differentiate_by_total(problem.reactions, coupling, k, t, x)
            local_solve(problem.local, coupling.responses[k])
        if len(coupling.pools):
            _factorise_capacitance(coupling)

    @part
    def solve(problem: Coupled, b: np.ndarray) -> None:
        local_solve(problem.local, b)
        if len(problem.coupling.pools):
            _add_responses(problem.coupling, b)

    integrate = make_integrator(rates, linearise, solve, is_compiled)
    return Operations(rates, linearise, solve, subroutine(integrate) if is_compiled else integrate)
