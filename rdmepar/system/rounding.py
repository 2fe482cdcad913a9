"""Whole molecules from a state of the rate equations, at random and with every conserved total kept.

This is Deville and Tille's cube method (Biometrika 91:893, 2004), on the totals of connected groups. In its flight, a
few fractions at a time move at random along a direction that no law sees, until one is whole; each keeps its mean.
Where stoichiometry leaves fractions over, as with dimers, it lands on the nearest whole state that obeys the laws.
"""

import numpy as np
import scipy.sparse as sp

from rdmepar.system.conservation import conservation_laws, moves_between
from rdmepar.system.system import System

_WHOLE = 1e-9
_LAW_ERROR = 1e-6  # molecules: what a solver may have left in a total that is whole


def whole_totals(system: System, groups: np.ndarray, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    totals = np.bincount(groups.ravel(), counts.ravel())
    _, first, members = np.unique(groups, return_index=True, return_counts=True)
    vertex, pool = np.divmod(first, system.shape[1])
    moves = moves_between(system, groups, by_events=False)[0]
    # Totals over the mesh are sums of the local ones, but may be whole where those are not.
    laws = sp.vstack([conservation_laws(system.stoichiometry)[:, pool], conservation_laws(moves)], "csr")
    values = laws @ totals
    values = np.where(np.abs(values - values.round()) < _LAW_ERROR + 1e-14 * np.abs(values), values.round(), values)

    # A slack for each law makes up its value to a whole one. Taken subvolume by subvolume, few laws are open at once.
    turn = np.where(members > 1, system.shape[0], vertex) + 0.0
    last_turn = np.maximum.reduceat(turn[laws.indices], laws.indptr[:-1]) if laws.nnz else np.zeros(0)
    amounts = np.concatenate([totals, np.ceil(values) - values])
    order = np.argsort(np.concatenate([turn, last_turn + 0.5]), kind="stable")
    _fly(amounts, sp.hstack([laws, sp.identity(len(values))], "csc"), order, 2 * system.shape[1] + 16, random)
    rounded, slacks = np.split(np.floor(amounts + random.uniform(_WHOLE, 1 - _WHOLE, len(amounts))), [len(totals)])
    chosen = np.ceil(values) - slacks
    for least, most in ((chosen, chosen), (np.floor(values), np.ceil(values))):
        if (landed := _land(rounded, laws, least, most, random)) is not None:
            return landed
    return rounded  # no whole state has these totals, so the earlier model cannot have had these laws


def _fly(amounts: np.ndarray, laws: sp.csc_matrix, order: np.ndarray, most: int, random: np.random.Generator) -> None:
    is_open = (np.abs(amounts - amounts.round()) > _WHOLE) & (np.diff(laws.indptr) > 0)
    active: list[int] = []
    for newcomer in order[is_open[order]].tolist():
        active = [*active[-most:], newcomer]
        while active and (direction := _unseen_direction(laws, active)) is not None:
            here = amounts[active]
            speed = np.maximum(np.abs(direction), 1e-300)
            up = np.ceil(here) - here
            down = here - np.floor(here)
            ahead, back = (np.min(np.where(sign * direction > 0, up, down) / speed) for sign in (1, -1))
            amounts[active] = here = here + direction * (ahead if random.random() * (ahead + back) < back else -back)
            is_left = np.abs(here - here.round()) > _WHOLE + 1e-15 * here
            amounts[active] = np.where(is_left, here, here.round())
            active = np.compress(is_left, active).tolist()


def _unseen_direction(laws: sp.csc_matrix, columns: list[int]) -> np.ndarray | None:
    spans = [slice(laws.indptr[column], laws.indptr[column + 1]) for column in columns]
    rows = np.unique(np.concatenate([laws.indices[span] for span in spans]), return_inverse=True)[1]
    weights = np.zeros((rows.max() + 1, len(columns)))
    places = np.repeat(np.arange(len(columns)), [span.stop - span.start for span in spans])
    weights[rows, places] = np.concatenate([laws.data[span] for span in spans])
    _, strengths, directions = np.linalg.svd(weights)
    if np.count_nonzero(strengths > 1e-9) == len(columns):
        return None
    direction = np.where(np.abs(directions[-1]) > 1e-12, directions[-1], 0)
    return direction * np.sign(direction[direction != 0][0])  # whichever sign this machine's LAPACK chose


def _land(
    rounded: np.ndarray, laws: sp.csr_matrix, least: np.ndarray, most: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    values = laws @ rounded
    if np.all((least <= values) & (values <= most)):
        return rounded
    from scipy.optimize import Bounds, LinearConstraint, milp

    ones = np.ones(2 * len(rounded))
    room = np.concatenate([np.full(len(rounded), np.inf), rounded])
    obeyed = LinearConstraint(sp.hstack([laws, -laws]), least - values, most - values)
    nearest = milp(random.uniform(1, 1.1, len(ones)), integrality=ones, bounds=Bounds(0, room), constraints=obeyed)
    return None if nearest.x is None else rounded + np.subtract(*np.split(nearest.x.round(), 2))
