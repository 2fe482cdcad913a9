"""Gaussian elimination of one node after another. On a tree this is the method of Hines (1984).

Taking a node out passes a share of its shunt to each neighbour, and joins every two of those. Nothing is subtracted, so
a tiny shunt beside a huge conductance keeps all its digits.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import copy

_UPDATE = np.dtype([("target", np.uint32), ("first", np.uint32), ("second", np.uint32)])  # each an entry


class Elimination(NamedTuple):
    """The nodes are taken out in the order of their numbers. An entry joins a node to a later one."""

    starts: np.ndarray  # (nodes + 1,): of each node's entries
    later: np.ndarray  # (entries,): the node at the other end
    conductances: np.ndarray  # (entries,): before any node is taken out
    updates: np.ndarray
    update_starts: np.ndarray  # (nodes + 1,)
    shares: np.ndarray  # (entries,): the part of a node's current that flows on through each
    inverse_pivots: np.ndarray  # (nodes,)
    is_tree: bool  # Then entry k is the only one of node k.


def cheap_order(conductances: sp.csr_matrix, most_work: float) -> list[int] | None:
    """Return the nodes by the rule of minimum degree; or None if their elimination would take more updates than this.

    Of equals, the one that has waited longest goes first. The processor can then work on several branches at once.
    """
    neighbours = _neighbours(conductances)
    turns = itertools.count()
    waiting = [(len(own), next(turns), node) for node, own in enumerate(neighbours)]
    heapq.heapify(waiting)
    order: dict[int, None] = {}
    while waiting:
        degree, _, node = heapq.heappop(waiting)
        if node in order or degree != len(neighbours[node]):
            continue
        updates = degree * (degree - 1) / 2
        if updates * (len(neighbours) - len(order)) / 3 > most_work:  # The rest would be about as dense.
            return None
        most_work -= updates
        order[node] = None
        for other in sorted(_take_out(neighbours, node)):
            heapq.heappush(waiting, (len(neighbours[other]), next(turns), other))
    return list(order)


def _neighbours(conductances: sp.csr_matrix) -> list[set[int]]:
    columns = conductances.indices.tolist()
    return [set(columns[start:end]) for start, end in itertools.pairwise(conductances.indptr.tolist())]


def _take_out(neighbours: list[set[int]], node: int) -> set[int]:
    """Join the neighbours of a node to each other in its place, and return them."""
    for other in neighbours[node]:
        neighbours[other] |= neighbours[node]
        neighbours[other] -= {node, other}
    return neighbours[node]


def plan_elimination(conductances: sp.csr_matrix) -> Elimination:
    neighbours = _neighbours(conductances)
    # The last node of a cell gets an entry to itself, with no conductance, so that each node of a tree has one.
    later = [sorted(_take_out(neighbours, node)) or [node] for node in range(len(neighbours))]
    pairs = [(node, other) for node, others in enumerate(later) for other in others]
    entry_of = {pair: entry for entry, pair in enumerate(pairs)}
    updates = []
    update_starts = [0]
    for node, others in enumerate(later):
        for first, second in itertools.combinations(others, 2):
            updates.append((entry_of[first, second], entry_of[node, first], entry_of[node, second]))
        update_starts.append(len(updates))
    rows, columns = np.transpose(pairs)
    return Elimination(
        starts=np.cumsum([0, *map(len, later)]).astype(np.uint32),
        later=columns.astype(np.uint32),
        conductances=np.array(conductances[rows, columns], float).ravel(),
        updates=np.array(updates, _UPDATE),
        update_starts=np.array(update_starts, np.uint32),
        shares=np.zeros(len(pairs)),
        inverse_pivots=np.zeros(len(later)),
        is_tree=not updates,
    )


@inlined
def _factorise_tree(plan: Elimination, shunts: np.ndarray) -> None:
    for node in range(uint64(len(plan.later))):
        inverse_pivot = 1 / (shunts[node] + plan.conductances[node])
        plan.inverse_pivots[node] = inverse_pivot
        plan.shares[node] = plan.conductances[node] * inverse_pivot
        shunts[plan.later[node]] += plan.conductances[node] * shunts[node] * inverse_pivot


@subroutine
def factorise(plan: Elimination, shunts: np.ndarray) -> None:
    """Prepare to solve with these shunts, which are spoilt."""
    if plan.is_tree:
        _factorise_tree(plan, shunts)
        return
    shares = plan.shares
    copy(shares, plan.conductances)
    for node in range(len(plan.inverse_pivots)):
        pivot = shunts[node]
        for entry in range(plan.starts[node], plan.starts[node + 1]):
            pivot += shares[entry]
        inverse_pivot = 1 / pivot
        plan.inverse_pivots[node] = inverse_pivot
        for update in plan.updates[plan.update_starts[node] : plan.update_starts[node + 1]]:
            shares[update.target] += shares[update.first] * shares[update.second] * inverse_pivot
        for entry in range(plan.starts[node], plan.starts[node + 1]):
            shares[entry] *= inverse_pivot
            shunts[plan.later[entry]] += shares[entry] * shunts[node]


@inlined
def _solve_tree(plan: Elimination, currents: np.ndarray, potentials: np.ndarray) -> None:
    nodes = uint64(len(plan.later))
    for node in range(nodes):
        currents[plan.later[node]] += plan.shares[node] * currents[node]
    for done in range(nodes):
        node = nodes - uint64(1) - done
        own = currents[node] * plan.inverse_pivots[node]
        potentials[node] = own + plan.shares[node] * potentials[plan.later[node]]


@subroutine
def solve(plan: Elimination, currents: np.ndarray, potentials: np.ndarray) -> None:
    """Fill in the potentials, which must be finite beforehand. The currents are spoilt."""
    if plan.is_tree:
        _solve_tree(plan, currents, potentials)
        return
    nodes = len(plan.inverse_pivots)
    for node in range(nodes):
        for entry in range(plan.starts[node], plan.starts[node + 1]):
            currents[plan.later[entry]] += plan.shares[entry] * currents[node]
    for node in range(nodes - 1, -1, -1):
        potential = currents[node] * plan.inverse_pivots[node]
        for entry in range(plan.starts[node], plan.starts[node + 1]):
            potential += plan.shares[entry] * potentials[plan.later[entry]]
        potentials[node] = potential
