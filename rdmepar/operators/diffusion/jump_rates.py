"""The rates at which molecules jump between subvolumes, which are numbered as the kernels number them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.system.system import System


class JumpRates(NamedTuple):
    """A molecule of pool p jumps from i to j at ``speeds[p] * tables[table_of[p]][i, j]`` per second.

    Pools that jump alike, but for their speed, share a table.
    """

    tables: list[sp.csr_matrix]  # each (subvolumes, subvolumes)
    table_of: np.ndarray  # (pools,): -1 for an immobile pool
    speeds: np.ndarray  # (pools,)
    parts: list[np.ndarray]  # for each table, the connected part of each subvolume


def make_jump_rates(system: System, permutation: np.ndarray) -> JumpRates:
    """Return the jump rates, with the subvolumes numbered by their positions in `permutation`."""
    diffusion = system.diffusion
    tables: list[sp.csr_matrix] = []
    table_of = np.full(system.shape[1], -1)
    known: dict[tuple[int, bytes], int] = {}
    for pool in np.flatnonzero(diffusion.is_mobile):
        sizes = system.sizes[:, pool]
        identity = (diffusion.table_of[pool], sizes.tobytes())
        if identity not in known:
            known[identity] = len(tables)
            conductances = diffusion.tables[diffusion.table_of[pool]]
            tables.append(_permuted_rates(conductances, sizes, permutation))
        table_of[pool] = known[identity]
    parts = [connected_components(table, directed=False)[1] for table in tables]
    return JumpRates(tables=tables, table_of=table_of, speeds=diffusion.constants, parts=parts)


def _permuted_rates(conductances: sp.csr_matrix, sizes: np.ndarray, permutation: np.ndarray) -> sp.csr_matrix:
    """Divide each row of conductances by the size of its subvolume, and number the subvolumes anew."""
    divisors = np.where(sizes > 0, sizes, 1)
    rates = sp.csr_matrix(sp.diags(1 / divisors) @ conductances)
    return rates[permutation][:, permutation].tocsr()
