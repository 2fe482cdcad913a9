"""Coarser and coarser networks, by smoothed aggregation (Vanek, Mandel and Brezina 1996)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.operators.potential.cable.elimination import cheap_order

# These were chosen by trial, and bear on the speed alone.
_WORK_FOR_A_NODE = 12  # updates of an elimination, for each node of the finest level; a cycle costs about as much
_LEAST_WORK = 2000  # updates that are always allowed
_WEAK = 0.02  # of the geometric mean of two nodes' conductances: a link, such as a neck, that no aggregate spans
_DAMPING = 2 / 3  # of the Jacobi sweep that smooths the edges of the aggregates


class Levels(NamedTuple):
    """The nodes of the coarsest level are numbered in the order of their elimination."""

    order: np.ndarray  # the given nodes, as the finest level numbers them
    conductances: list[sp.csr_matrix]  # for each level; symmetric, with no diagonal
    interpolations: list[sp.csr_matrix]  # to each level from the next; each row adds up to 1


def make_levels(conductances: sp.csr_matrix) -> Levels:
    nodes = conductances.shape[0]
    most_work = max(_WORK_FOR_A_NODE * nodes, _LEAST_WORK)
    networks = [conductances]
    interpolations: list[sp.csr_matrix] = []
    while (order := cheap_order(networks[-1], most_work)) is None:
        interpolations.append(_interpolation(networks[-1]))
        networks.append(_coarser(networks[-1], interpolations[-1]))
    networks[-1] = sp.csr_matrix(networks[-1][order][:, order])
    if not interpolations:
        return Levels(np.array(order), networks, [])
    interpolations[-1] = sp.csr_matrix(interpolations[-1][:, order])
    return Levels(np.arange(nodes), networks, interpolations)


def _laplacian(conductances: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix(sp.diags(np.ravel(conductances.sum(axis=1))) - conductances)


def _aggregates(laplacian: sp.csr_matrix, weak: float) -> np.ndarray:
    """Return the aggregate of each node. One with no strong link is an aggregate by itself."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    members = sp.coo_matrix(standard_aggregation(symmetric_strength_of_connection(laplacian, weak))[0])
    labels = members.shape[1] + np.arange(laplacian.shape[0])
    labels[members.row[members.data != 0]] = members.col[members.data != 0]
    return np.unique(labels, return_inverse=True)[1]


def _interpolation(conductances: sp.csr_matrix) -> sp.csr_matrix:
    laplacian = _laplacian(conductances)
    nodes = laplacian.shape[0]
    labels = _aggregates(laplacian, _WEAK)
    if labels.max() >= nodes / 2:
        labels = _aggregates(laplacian, 0.0)
    steps = sp.csr_matrix((np.ones(nodes), (np.arange(nodes), labels)))
    diagonal = laplacian.diagonal()
    sweep = sp.diags(_DAMPING / np.where(diagonal > 0, diagonal, np.inf))
    return sp.csr_matrix(steps - sweep @ laplacian @ steps)


def _coarser(conductances: sp.csr_matrix, interpolation: sp.csr_matrix) -> sp.csr_matrix:
    """Return the network that dissipates as much as this one does, for every potential that can be interpolated."""
    upper = -sp.triu(interpolation.T @ _laplacian(conductances) @ interpolation, 1)
    return sp.csr_matrix(upper + upper.T)
