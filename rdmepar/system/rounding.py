"""Round a state of the rate equations to whole molecules, at random and with every conserved total kept.

This is Deville and Tille's cube method (Biometrika 91:893, 2004), on the totals of connected groups. In its flight, a
few fractions at a time move at random along a direction that no law sees, until one is whole; each keeps its mean.
Where stoichiometry leaves fractions over, as with dimers, it lands on the nearest whole state that obeys the laws.
"""

import numpy as np
import scipy.sparse as sp

from rdmepar.system.conservation import conservation_laws, moves_between
from rdmepar.system.system import System

# These are round numbers, and are not derived. Those that are relative are some roundings of a double.
# An amount is whole if it is within so many molecules of a whole number.
_WHOLE = 1e-9
# After a move, it may be further off by this share of itself.
_WHOLE_RELATIVE = 1e-15
# A solver may have left an error of so many molecules in a conserved total that is whole.
_LAW_ERROR = 1e-6
# The total may be further off by this share of itself.
_LAW_ERROR_RELATIVE = 1e-14
# A singular value of the laws is zero up to this.
_ZERO_SINGULAR_VALUE = 1e-9
# An entry of a unit vector is zero up to this.
_ZERO_ENTRY = 1e-12
# The flight keeps two fractions open for each pool, and so many more.
_SPARE_FRACTIONS = 16
# In the landing, a molecule's cost is drawn between 1 and this, so that ties are broken at random.
_MOST_COST = 1.1


def whole_totals(system: System, groups: np.ndarray, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return a whole total for each group. `groups` and `counts` have the shape (subvolumes, pools)."""
    subvolumes, pools = system.shape
    totals = np.bincount(groups.ravel(), counts.ravel())
    _, first_members, member_counts = np.unique(groups, return_index=True, return_counts=True)
    subvolume_of_group, pool_of_group = np.divmod(first_members, pools)
    laws = _laws_on_groups(system, groups, pool_of_group)
    conserved = _whole_where_close(laws @ totals)

    # A slack for each law makes up its total to a whole one.
    amounts = np.concatenate([totals, np.ceil(conserved) - conserved])
    laws_with_slacks = sp.hstack([laws, sp.identity(len(conserved))], "csc")
    # Taken subvolume by subvolume, few laws are open at once. Groups that span several subvolumes come last.
    turns = np.where(member_counts > 1, subvolumes, subvolume_of_group).astype(float)
    most_open = 2 * pools + _SPARE_FRACTIONS
    _fly(amounts, laws_with_slacks, _flight_permutation(laws, turns), most_open, random)

    # The fractions that are left are rounded one by one, which may break a law.
    whole = np.floor(amounts + random.uniform(_WHOLE, 1 - _WHOLE, len(amounts)))
    rounded = whole[: len(totals)]
    slacks = whole[len(totals) :]
    chosen = np.ceil(conserved) - slacks
    landed = _land(rounded, laws, chosen, chosen, random)
    if landed is None:
        landed = _land(rounded, laws, np.floor(conserved), np.ceil(conserved), random)
    if landed is None:  # no whole state has these totals, so the earlier model cannot have had these laws
        return rounded
    return landed


def _laws_on_groups(system: System, groups: np.ndarray, pool_of_group: np.ndarray) -> sp.csr_matrix:
    """Return the weights of the conserved totals, with the shape (laws, groups).

    Totals over the mesh are sums of the local ones. They are listed too, since they may be whole where those are not.
    """
    moves, _ = moves_between(system, groups, by_events=False)
    over_the_mesh = conservation_laws(system.stoichiometry)[:, pool_of_group]
    local = conservation_laws(moves)
    return sp.vstack([over_the_mesh, local], "csr")


def _whole_where_close(conserved: np.ndarray) -> np.ndarray:
    """Round those of the conserved totals that are whole but for a solver's error."""
    nearest = conserved.round()
    tolerance = _LAW_ERROR + _LAW_ERROR_RELATIVE * np.abs(conserved)
    return np.where(np.abs(conserved - nearest) < tolerance, nearest, conserved)


def _flight_permutation(laws: sp.csr_matrix, turns: np.ndarray) -> np.ndarray:
    """Return the groups and slacks, sorted by their turns. A law's slack comes just after the last of its groups."""
    if laws.nnz == 0:
        return np.argsort(turns, kind="stable")
    last_turns = np.maximum.reduceat(turns[laws.indices], laws.indptr[:-1])
    return np.argsort(np.concatenate([turns, last_turns + 0.5]), kind="stable")


def _fly(
    amounts: np.ndarray, laws: sp.csc_matrix, permutation: np.ndarray, most_open: int, random: np.random.Generator
) -> None:
    """Make as many `amounts` whole as the laws allow, in place. They join the flight as `permutation` lists them."""
    is_fraction = np.abs(amounts - amounts.round()) > _WHOLE
    is_in_a_law = np.diff(laws.indptr) > 0
    takes_part = is_fraction & is_in_a_law
    active: list[int] = []
    for newcomer in permutation[takes_part[permutation]].tolist():
        active = [*active[-most_open:], newcomer]
        while active:
            direction = _unseen_direction(laws, active)
            if direction is None:
                break
            moved = _move_until_one_is_whole(amounts[active], direction, random)
            is_left = np.abs(moved - moved.round()) > _WHOLE + _WHOLE_RELATIVE * moved
            amounts[active] = np.where(is_left, moved, moved.round())
            active = np.compress(is_left, active).tolist()


def _move_until_one_is_whole(amounts: np.ndarray, direction: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the amounts moved along `direction` or against it, with the chances that keep their means."""
    speeds = np.maximum(np.abs(direction), 1e-300)
    room_up = np.ceil(amounts) - amounts
    room_down = amounts - np.floor(amounts)
    ahead = np.min(np.where(direction > 0, room_up, room_down) / speeds)
    back = np.min(np.where(direction < 0, room_up, room_down) / speeds)
    if random.random() * (ahead + back) < back:
        return amounts + direction * ahead
    return amounts - direction * back


def _unseen_direction(laws: sp.csc_matrix, columns: list[int]) -> np.ndarray | None:
    """Return a unit vector over these columns that changes no law's total, or None if there is none."""
    # Gather the columns into a dense matrix, with only the laws that have a weight in them.
    spans = [slice(laws.indptr[column], laws.indptr[column + 1]) for column in columns]
    entry_laws = np.concatenate([laws.indices[span] for span in spans])
    _, entry_rows = np.unique(entry_laws, return_inverse=True)
    entry_columns = np.repeat(np.arange(len(columns)), [span.stop - span.start for span in spans])
    weights = np.zeros((entry_rows.max() + 1, len(columns)))
    weights[entry_rows, entry_columns] = np.concatenate([laws.data[span] for span in spans])

    _, singular_values, directions = np.linalg.svd(weights)
    rank = np.count_nonzero(singular_values > _ZERO_SINGULAR_VALUE)
    if rank == len(columns):
        return None
    direction = np.where(np.abs(directions[-1]) > _ZERO_ENTRY, directions[-1], 0)
    # Its first entry is made positive, whichever sign this machine's LAPACK chose.
    first_entry = direction[direction != 0][0]
    return direction * np.sign(first_entry)


def _land(
    rounded: np.ndarray, laws: sp.csr_matrix, least: np.ndarray, most: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """Return the nearest whole state whose conserved totals lie from `least` to `most`, or None if there is none."""
    conserved = laws @ rounded
    if np.all((least <= conserved) & (conserved <= most)):
        return rounded
    from scipy.optimize import Bounds, LinearConstraint, milp

    # The unknowns of the integer program are the molecules added to each group, and then those removed from each.
    unknowns = 2 * len(rounded)
    most_added = np.full(len(rounded), np.inf)
    bounds = Bounds(0, np.concatenate([most_added, rounded]))
    laws_obeyed = LinearConstraint(sp.hstack([laws, -laws]), least - conserved, most - conserved)
    costs = random.uniform(1, _MOST_COST, unknowns)
    nearest = milp(costs, integrality=np.ones(unknowns), bounds=bounds, constraints=laws_obeyed)
    if nearest.x is None:
        return None
    added, removed = np.split(nearest.x.round(), 2)
    return rounded + (added - removed)
