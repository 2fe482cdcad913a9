"""Solving for the potentials: at once where there is one level, and else by preconditioned conjugate gradients.

However early the iteration stops, each cell is left with exactly its charge.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import copy
from rdmepar.operators.potential.cable import elimination
from rdmepar.operators.potential.cable.elimination import Elimination, plan_elimination
from rdmepar.operators.potential.cable.levels import Levels

_CLAMP = 1e12  # times all else that a node has: the shunt that holds it at its level
_SHARE_OF_THE_CHANGE = 1e-3  # that a solution may be off by; a round number, well below the error of a step
_MOST_ITERATIONS = 300  # a round number; a solve takes under ten


class Rows(NamedTuple):
    """A sparse matrix, by compressed rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Cable(NamedTuple):
    """The nodes of all levels are numbered in turn, the finest first. Its units are mV, pA and nS."""

    firsts: np.ndarray  # (levels + 1,): the first node of each level
    conductances: Rows
    first_later: np.ndarray  # in each of those rows, the first entry that leads to a later node
    interpolation: Rows  # to each node from those of the next level
    coarsest: Elimination
    axial: np.ndarray  # the sum of each node's conductances
    # These are working space for all levels.
    shunts: np.ndarray
    inverse_diagonal: np.ndarray
    residuals: np.ndarray
    corrections: np.ndarray
    # These are for the finest level alone.
    clamped: np.ndarray  # the nodes that are
    cell_of: np.ndarray  # for each node; all cells that have a clamp share one more number, the last
    cell_sums: np.ndarray  # (2, cells + 1): working space
    direction: np.ndarray
    product: np.ndarray


def _rows(matrix: sp.csr_matrix) -> Rows:
    matrix.sort_indices()
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(float))


def make_cable(levels: Levels, cell_of: np.ndarray, clamped: np.ndarray) -> Cable:
    firsts = np.cumsum([0, *(level.shape[0] for level in levels.conductances)])
    conductances = sp.csr_matrix(sp.block_diag(levels.conductances))
    interpolation = sp.csr_matrix(sp.block_diag([sp.csr_matrix((0, firsts[1])), *levels.interpolations]))
    rows = _rows(conductances)
    cells = cell_of.max() + 1
    return Cable(
        firsts=firsts.astype(np.uint64),
        conductances=rows,
        first_later=(rows.starts[:-1] + np.diff(sp.csr_matrix(sp.tril(conductances)).indptr)).astype(np.uint32),
        interpolation=_rows(interpolation),
        coarsest=plan_elimination(levels.conductances[-1]),
        axial=np.array(conductances.sum(axis=1), float).ravel(),
        shunts=np.zeros(firsts[-1]),
        inverse_diagonal=np.zeros(firsts[-1]),
        residuals=np.zeros(firsts[-1]),
        corrections=np.zeros(firsts[-1]),
        clamped=clamped.astype(np.int64),
        cell_of=np.where(np.isin(cell_of, cell_of[clamped]), cells, cell_of).astype(np.uint32),
        cell_sums=np.zeros((2, cells + 1)),
        direction=np.zeros(firsts[1]),
        product=np.zeros(firsts[1]),
    )


@inlined
def _sum_over(rows: Rows, start: int, end: int, vector: np.ndarray) -> float:
    total = 0.0
    for entry in range(uint64(start), uint64(end)):
        total += rows.values[entry] * vector[rows.columns[entry]]
    return total


@inlined
def _row_times(rows: Rows, node: int, vector: np.ndarray) -> float:
    return _sum_over(rows, rows.starts[node], rows.starts[node + uint64(1)], vector)


@inlined
def _has_one_level(cable: Cable) -> bool:
    return len(cable.firsts) == 2


@inlined
def _pass_shunts_down(cable: Cable) -> None:
    """Give each coarser node its share of the shunts. To it, a clamped node is a sink as large as its conductances."""
    rows = cable.interpolation
    shunts = cable.shunts
    shunts[cable.firsts[1] :] = 0.0
    for node in cable.clamped:
        shunts[node] += cable.axial[node]
    for node in range(cable.firsts[-2]):
        cable.inverse_diagonal[node] = 1 / (shunts[node] + cable.axial[node])
        if shunts[node] != 0:
            for entry in range(rows.starts[node], rows.starts[node + uint64(1)]):
                shunts[rows.columns[entry]] += abs(rows.values[entry]) * shunts[node]
    for node in cable.clamped:
        cable.inverse_diagonal[node] = 0.0


@subroutine
def prepare(cable: Cable, shunts: np.ndarray) -> None:
    """Get ready to solve with these shunts."""
    copy(cable.shunts, shunts[: cable.firsts[1]])
    if _has_one_level(cable):
        for node in cable.clamped:
            cable.shunts[node] = _clamping_shunt(cable, shunts, node)
    else:
        _pass_shunts_down(cable)
    elimination.factorise(cable.coarsest, cable.shunts[cable.firsts[-2] :])


@inlined
def _clamping_shunt(cable: Cable, shunts: np.ndarray, node: int) -> float:
    return _CLAMP * (shunts[node] + cable.axial[node])


@inlined
def _descend(cable: Cable, level: int) -> None:
    """Sweep forwards over a level by Gauss-Seidel, from zero. Hand the currents that are left to the next level."""
    links = cable.conductances
    rows = cable.interpolation
    for node in range(cable.firsts[level], cable.firsts[level + 1]):
        inflow = _sum_over(links, links.starts[node], cable.first_later[node], cable.corrections)
        cable.corrections[node] = (cable.residuals[node] + inflow) * cable.inverse_diagonal[node]
    cable.residuals[cable.firsts[level + 1] : cable.firsts[level + 2]] = 0.0
    for node in range(cable.firsts[level], cable.firsts[level + 1]):
        if cable.inverse_diagonal[node] != 0:
            left = _sum_over(links, cable.first_later[node], links.starts[node + uint64(1)], cable.corrections)
            for entry in range(rows.starts[node], rows.starts[node + uint64(1)]):
                cable.residuals[rows.columns[entry]] += rows.values[entry] * left


@inlined
def _ascend(cable: Cable, level: int) -> None:
    """Add the corrections of the next level to this one's, and sweep backwards."""
    first = cable.firsts[level]
    end = cable.firsts[level + 1]
    for node in range(first, end):
        if cable.inverse_diagonal[node] != 0:
            cable.corrections[node] += _row_times(cable.interpolation, node, cable.corrections)
    for done in range(end - first):
        node = end - uint64(1) - done
        inflow = _row_times(cable.conductances, node, cable.corrections)
        cable.corrections[node] = (cable.residuals[node] + inflow) * cable.inverse_diagonal[node]


@subroutine
def _cycle(cable: Cable) -> None:
    """Fill in the corrections that about remove the residuals of the finest level."""
    last = len(cable.firsts) - 2
    for level in range(last):
        _descend(cable, level)
    coarsest = cable.firsts[last]
    cable.corrections[coarsest:] = 0.0
    elimination.solve(cable.coarsest, cable.residuals[coarsest:], cable.corrections[coarsest:])
    for level in range(last - 1, -1, -1):
        _ascend(cable, level)


@subroutine
def _outflow(cable: Cable, shunts: np.ndarray, potentials: np.ndarray) -> None:
    """Set `product` to the current that these potentials drive out of each node."""
    for node in range(cable.firsts[1]):
        own = (shunts[node] + cable.axial[node]) * potentials[node]
        cable.product[node] = own - _row_times(cable.conductances, node, potentials)


@subroutine
def _balance_cells(cable: Cable, shunts: np.ndarray, currents: np.ndarray, potentials: np.ndarray) -> None:
    """Shift the potential of each cell that has no clamp, so that its shunts carry all of its current."""
    missing = cable.cell_sums[0]
    total_shunts = cable.cell_sums[1]
    cable.cell_sums[:] = 0.0
    for node, cell in enumerate(cable.cell_of):
        if shunts[node] != 0 or currents[node] != 0:
            missing[cell] += currents[node] - shunts[node] * potentials[node]
            total_shunts[cell] += shunts[node]
    shifts = missing
    for cell in range(len(shifts) - 1):
        shifts[cell] = missing[cell] / total_shunts[cell] if total_shunts[cell] else 0.0
    shifts[-1] = 0.0
    for node, cell in enumerate(cable.cell_of):
        potentials[node] += shifts[cell]


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined
def _is_converged(corrections: np.ndarray, potentials: np.ndarray, before: np.ndarray, tolerance: float) -> bool:
    largest_correction = 0.0
    largest_change = 0.0
    for node, correction in enumerate(corrections):
        largest_correction = max(largest_correction, abs(correction))
        largest_change = max(largest_change, abs(potentials[node] - before[node]))
    return not largest_correction > tolerance + _SHARE_OF_THE_CHANGE * largest_change


@inlined
def _iterate(cable: Cable, shunts: np.ndarray, potentials: np.ndarray, before: np.ndarray, tolerance: float) -> bool:
    """Take steps of conjugate gradients, from the residuals that are there. Return False if they do not converge."""
    nodes = cable.firsts[1]
    corrections = cable.corrections[:nodes]
    cable.direction[:] = 0.0
    last_power = np.inf
    for _ in range(_MOST_ITERATIONS):
        _cycle(cable)
        if _is_converged(corrections, potentials, before, tolerance):
            for node in range(nodes):
                potentials[node] += corrections[node]
            return True
        power = _dot(corrections, cable.residuals)
        kept = power / last_power
        last_power = power
        for node in range(nodes):
            cable.direction[node] = corrections[node] + kept * cable.direction[node]
        _outflow(cable, shunts, cable.direction)
        length = power / _dot(cable.direction, cable.product)
        for node in range(nodes):
            potentials[node] += length * cable.direction[node]
            cable.residuals[node] -= length * cable.product[node]
    return False


@subroutine
def solve(
    cable: Cable, shunts: np.ndarray, currents: np.ndarray, potentials: np.ndarray, before: np.ndarray, tolerance: float
) -> bool:
    """Replace a finite guess of the potentials by the solution. Clamped nodes keep theirs. Return False at a failure.

    Args:
        currents: They are spoilt.
        before: The potentials at the start of the step. A small share of the change from those is no error.
        tolerance: The millivolts that are no error either.
    """
    if _has_one_level(cable):
        for node in cable.clamped:
            cable.direction[node] = potentials[node]
            currents[node] = _clamping_shunt(cable, shunts, node) * potentials[node]
        elimination.solve(cable.coarsest, currents, potentials)
        for node in cable.clamped:
            potentials[node] = cable.direction[node]
        return True
    _balance_cells(cable, shunts, currents, potentials)
    _outflow(cable, shunts, potentials)
    for node in range(cable.firsts[1]):
        cable.residuals[node] = currents[node] - cable.product[node]
    has_converged = _iterate(cable, shunts, potentials, before, tolerance)
    _balance_cells(cable, shunts, currents, potentials)
    return has_converged
