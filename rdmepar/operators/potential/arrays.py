"""Laying out a circuit for the kernels."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.expressions.tree import Node, largest_parts
from rdmepar.operators.potential import tables
from rdmepar.operators.potential.cable.levels import Levels, make_levels
from rdmepar.operators.potential.cable.multigrid import make_cable
from rdmepar.operators.potential.state import BRANCH, Branches, Electrical, Gates, Nodes, Signals
from rdmepar.system.circuit import GATE, POTENTIAL, Circuit, Membrane
from rdmepar.system.programs.program import Assembler
from rdmepar.system.state import COUNT
from rdmepar.system.system import System, per_system

_CHUNK = 256  # sites whose registers stay in the first-level cache
_USUAL_POTENTIALS = (-100, 50)  # mV; the largest steady value of a gate between these is its scale
_SHARE_OF_A_SCALE = 0.1  # below which a gate's error is judged beside that, and not beside its own value
_LEAST_SCALE = 1e-9  # for a gate that rests at zero, whose units may be any


class Layout(NamedTuple):
    """What depends on the mesh alone."""

    sites: np.ndarray  # their subvolumes
    node_of_subvolume: np.ndarray  # (membranes, subvolumes)
    cell_of: np.ndarray  # (nodes,)
    levels: Levels


@per_system
def layout_of(system: System) -> Layout:
    assert system.circuit and system.partition
    circuit = system.circuit
    is_site = system.partition.firing_readers.is_read | system.partition.flux_readers.is_read
    is_site = is_site | system.sizes[:, [gate.pool for gate in circuit.gates]].any(axis=1)
    for weights in [one.capacitances for one in circuit.membranes] + [one.weights for one in circuit.branches]:
        is_site |= weights > 0
    for hold in circuit.holds:
        is_site[hold.subvolumes] = True

    node_of_subvolume = np.full((len(circuit.membranes), system.shape[0]), -1)
    networks = []
    cell_of = np.zeros(0, int)
    for membrane, nodes in zip(circuit.membranes, node_of_subvolume, strict=True):
        is_inside = membrane.cell_of >= 0
        own_nodes, own_cells, network = _network_of(membrane)
        nodes[is_inside] = len(cell_of) + own_nodes
        cell_of = np.append(cell_of, cell_of.max(initial=-1) + 1 + own_cells)
        networks.append(network)
    levels = make_levels(sp.csr_matrix(sp.block_diag(networks)))
    # The outside is -1 so far, and so takes the last number.
    renumbered = np.append(np.argsort(levels.order), len(cell_of)).astype(np.uint32)
    return Layout(np.flatnonzero(is_site), renumbered[node_of_subvolume], cell_of[levels.order], levels)


def _network_of(membrane: Membrane) -> tuple[np.ndarray, np.ndarray, sp.csr_matrix]:
    """Return the node of each subvolume of its inside, the cell of each node, and the conductances between nodes."""
    inside = np.flatnonzero(membrane.cell_of >= 0)
    cells = membrane.cell_of[inside]
    if membrane.axial is None:
        count = cells.max() + 1
        return cells, np.arange(count), sp.csr_matrix((count, count))
    return np.arange(len(inside)), cells, membrane.axial[inside][:, inside]


def make_nodes(circuit: Circuit, layout: Layout) -> Nodes:
    count = len(layout.cell_of) + 1
    capacitances = np.zeros(count)
    for membrane, nodes in zip(circuit.membranes, layout.node_of_subvolume, strict=True):
        capacitances += np.bincount(nodes, membrane.capacitances, count)
    is_clamped = np.zeros(count, bool)
    for hold in circuit.holds:
        is_clamped[layout.node_of_subvolume[hold.membrane, hold.subvolumes]] = True
    free_capacitances = np.where(is_clamped, 0.0, capacitances)
    cell_capacitances = np.bincount(layout.cell_of, free_capacitances[:-1])
    return Nodes(
        of_site=np.ascontiguousarray(layout.node_of_subvolume[:, layout.sites]),
        capacitances=capacitances,
        free_capacitances=free_capacitances,
        cell_of=layout.cell_of.astype(np.uint32),
        cell_capacitances=np.where(cell_capacitances > 0, cell_capacitances, math.inf),
        cell_sums=np.zeros(len(cell_capacitances)),
        cable=make_cable(layout.levels, layout.cell_of, np.flatnonzero(is_clamped[:-1])),
        shunts=np.zeros(count),
        sources=np.zeros(count),
        currents=np.zeros(count),
        stage=np.zeros(count),
        scratch=np.zeros(count),
    )


def make_electrical(circuit: Circuit, layout: Layout) -> Electrical:
    nodes = len(layout.cell_of) + 1
    gates = len(circuit.gates)
    sites = len(layout.sites)
    return Electrical(
        potentials=np.zeros(nodes),
        gates=np.zeros((gates, sites)),
        rates=np.zeros((2 * gates, sites)),
        drive_slopes=np.zeros((gates, sites)),
        ion_currents=np.zeros(nodes),
    )


def make_gates(table: tables.Table, sizes: np.ndarray) -> Gates:
    """`sizes` are (gates, sites). The table has the growth and the decay of each gate in turn."""
    usual = tables.rows_between(table, *_USUAL_POTENTIALS)
    with np.errstate(all="ignore"):
        steady = np.abs(usual[:, ::2] / usual[:, 1::2])
    scales = np.where(np.isfinite(steady), steady, 0).max(axis=0, initial=_LEAST_SCALE)
    floors = np.where(sizes > 0, _SHARE_OF_A_SCALE * scales[:, None], math.inf)
    return Gates(table, np.ascontiguousarray(floors), np.zeros(sizes.shape[1]))


def pools_read(circuit: Circuit) -> list[int]:
    return sorted({pool for formula in circuit.formulas for pool in formula.leaves(COUNT)})


def _signals_of(formula: Node) -> list[Node]:
    def reads_only_the_time(node: Node) -> bool:
        return {leaf.op for leaf in node.walk() if not leaf.args} - {"number", "course"} == {"time"}

    return largest_parts(formula, reads_only_the_time)


def make_branches(circuit: Circuit, sites: np.ndarray, bind: Callable[[Node], Node]) -> tuple[Branches, Signals]:
    """`bind` puts numbers in place of the parameters."""
    fields = sorted({field for formula in circuit.formulas for field in formula.leaves("field")})
    read = [
        *((POTENTIAL, membrane) for membrane in range(len(circuit.membranes))),
        *((GATE, gate) for gate in range(len(circuit.gates))),
        *((COUNT, pool) for pool in pools_read(circuit)),
        *(("field", field) for field in fields),
    ]
    readings = np.zeros((len(read), len(sites)))
    readings[len(read) - len(fields) :] = circuit.fields[sites][:, fields].T
    assembler = Assembler([])

    def as_reading(leaf: Node) -> Node:
        return Node(COUNT, value=read.index((leaf.op, leaf.value))) if (leaf.op, leaf.value) in read else leaf

    def row_for(membrane: int, weights: np.ndarray, conductance: Node | None, level: Node) -> tuple:
        used = np.flatnonzero(weights)
        programs = [assembler.add(bind(one).replace(as_reading)) if one else (0, 0) for one in (conductance, level)]
        return membrane, used.min(initial=len(sites)), used.max(initial=-1) + 1, *programs[0], *programs[1]

    weights = [branch.weights[sites] for branch in circuit.branches]
    rows = [row_for(one.membrane, one.weights[sites], one.conductance, one.level) for one in circuit.branches]
    holds = []
    for hold in circuit.holds:
        weights.append(np.isin(sites, hold.subvolumes) * 1.0)
        holds.append(row_for(hold.membrane, weights[-1], None, hold.level))
    signals = [assembler.add(signal) for formula in circuit.formulas for signal in _signals_of(bind(formula))]
    branches = Branches(
        rows=np.array(rows, BRANCH),
        holds=np.array(holds, BRANCH),
        weights=np.array(weights, float).reshape(len(weights), len(sites)),
        code=assembler.code(),
        values=np.array(assembler.values, float),
        readings=readings,
        gate_readings=readings[len(circuit.membranes) :][: len(circuit.gates)],
        registers=np.zeros((2, assembler.longest, min(_CHUNK, len(sites)))),
        sums=np.zeros((2, len(circuit.membranes), len(sites))),
        reads_potentials=any(formula.leaves(POTENTIAL) for formula in circuit.formulas),
    )
    ranges = np.tile([math.inf, -math.inf], (len(signals), 1))
    return branches, Signals(np.array(signals, np.int64).reshape(-1, 2), ranges, np.zeros((2, assembler.longest)))
