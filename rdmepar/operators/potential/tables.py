"""Functions of a potential, tabulated. Where a straight line between two rows would be off, the formulas are run."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.model.expressions.tree import Node
from rdmepar.system.circuit import POTENTIAL, Function
from rdmepar.system.programs.program import Assembler, execute
from rdmepar.system.state import COUNT

_LOWEST = -160.0  # mV; the table reaches as far above zero
_ROWS_PER_MV = 16  # A rate that grows e-fold in 4 mV is then off by 3e-5 at most.
_ROWS = int(-2 * _LOWEST * _ROWS_PER_MV) + 1


class Table(NamedTuple):
    """Its columns are the functions, sorted by the membrane whose potential they read."""

    columns: np.ndarray  # (columns, rows)
    is_smooth: np.ndarray  # for each row, whether all functions are near enough to straight up to the next
    first_columns: np.ndarray  # (membranes + 1,)
    function_of: np.ndarray  # (columns,): the place of each among the functions as they were given
    code: np.ndarray
    programs: np.ndarray  # (columns, 2): where each starts and ends in the code
    values: np.ndarray
    registers: np.ndarray
    potential: np.ndarray  # (1,): working space, which the programs read as their one count
    # These are working space for each site.
    row_of_site: np.ndarray
    shares: np.ndarray
    sites_off: np.ndarray


def make_table(functions: list[Function], membranes: int, sites: int, tolerance: float) -> Table:
    """The formulas must hold numbers in place of parameters. `tolerance` is the relative error allowed."""
    function_of = np.argsort([function.membrane for function in functions], kind="stable")
    columns = [functions[index] for index in function_of]
    potentials = _LOWEST + np.arange(2 * _ROWS - 1) / (2 * _ROWS_PER_MV)
    tabulated = np.empty((len(columns), _ROWS))
    is_smooth = np.ones(_ROWS - 1, bool)
    assembler = Assembler([])
    programs = []
    for column, (_, formula) in enumerate(columns):
        values = np.broadcast_to(formula.evaluate(lambda leaf: potentials), potentials.shape)
        tabulated[column] = values[::2]
        with np.errstate(all="ignore"):
            miss = np.abs((values[:-1:2] + values[2::2]) / 2 - values[1::2])
            is_smooth &= (miss <= tolerance * np.abs(values[1::2])) & np.isfinite(miss)
        programs.append(assembler.add(formula.replace(_as_a_count)))
    return Table(
        columns=tabulated,
        is_smooth=is_smooth,
        first_columns=np.searchsorted([column.membrane for column in columns], np.arange(membranes + 1)),
        function_of=function_of.astype(np.uint64),
        code=assembler.code(),
        programs=np.array(programs, np.int64).reshape(-1, 2),
        values=np.array(assembler.values, float),
        registers=np.zeros(assembler.longest),
        potential=np.zeros(1),
        row_of_site=np.zeros(sites, np.uint32),
        shares=np.zeros(sites),
        sites_off=np.zeros(sites, np.int64),
    )


def rows_between(table: Table, lowest: float, highest: float) -> np.ndarray:
    """Return the values between two potentials, as (rows, functions in the order in which they were given)."""
    first, end = (int((potential - _LOWEST) * _ROWS_PER_MV) for potential in (lowest, highest))
    return table.columns[np.argsort(table.function_of), first:end].T


def _as_a_count(leaf: Node) -> Node:
    return Node(COUNT, value=0) if leaf.op == POTENTIAL else leaf


@subroutine
def _calculate(table: Table, first: int, end: int, potential: float, site: int, out: np.ndarray) -> None:
    table.potential[0] = potential
    for column in range(first, end):
        code = table.code[table.programs[column, 0] : table.programs[column, 1]]
        value = execute(code, table.values, table.potential, table.potential, 1, 0.0, table.registers)
        out[table.function_of[column], site] = value


@inlined
def _find_rows(table: Table, nodes: np.ndarray, potentials: np.ndarray) -> int:
    """Fill in the row of each site and the share of the way to the next. Return how many sites are off the table."""
    off = 0
    for site in range(len(nodes)):
        place = (potentials[nodes[site]] - _LOWEST) * _ROWS_PER_MV
        if not (0 <= place < _ROWS - 1 and table.is_smooth[uint64(int64(place))]):
            table.sites_off[off] = site
            off += 1
            place = 0.0
        table.row_of_site[site] = int64(place)
        table.shares[site] = place - int64(place)
    return off


@subroutine
def look_up(table: Table, node_of: np.ndarray, potentials: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, which is (functions, sites). `node_of` is (membranes, sites)."""
    for membrane in range(len(node_of)):
        nodes = node_of[membrane]
        first = table.first_columns[membrane]
        end = table.first_columns[membrane + 1]
        if first == end:
            continue
        off = _find_rows(table, nodes, potentials)
        for column in range(first, end):
            values = table.columns[column]
            found = out[table.function_of[column]]
            for site in range(len(found)):
                row = uint64(table.row_of_site[site])
                found[site] = values[row] + table.shares[site] * (values[row + uint64(1)] - values[row])
        for site in table.sites_off[:off]:
            _calculate(table, first, end, potentials[nodes[site]], site, out)
