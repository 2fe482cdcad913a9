"""The electrical side of a model, as the potential's operator takes it. Units are mV, pA, nS, nF and s.

Formulas here read a potential through a POTENTIAL leaf, and a gate through a GATE leaf. Arrays are by subvolume.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.expressions.tree import Node

POTENTIAL = "potential"
GATE = "gate"
ELEMENTARY_CHARGE = 1.602176634e-7  # pA s; exact in the SI


def reads_the_circuit(formula: Node) -> bool:
    return any(node.op in (POTENTIAL, GATE) for node in formula.walk())


class Membrane(NamedTuple):
    """One declared potential."""

    name: str
    pool: int
    capacitances: np.ndarray
    axial: sp.csr_matrix | None  # the conductances between subvolumes; None if each cell has one potential
    cell_of: np.ndarray  # the separate cell that each subvolume is in, or -1


class Gate(NamedTuple):
    """A variable x whose rate is ``growth - decay * x``, where those two read no more than one potential."""

    pool: int
    membrane: int
    growth: Node
    decay: Node


class Branch(NamedTuple):
    """An inward current of ``weights * conductance * (level - V)``; or, with no conductance, ``weights * level``."""

    name: str
    membrane: int
    weights: np.ndarray
    conductance: Node | None
    level: Node
    single_channel: Node | None = None  # the conductance of one channel, if they are counted


class Hold(NamedTuple):
    """A voltage clamp."""

    name: str
    membrane: int
    subvolumes: np.ndarray
    level: Node


class IonFlow(NamedTuple):
    """The ions that pass one way through a membrane, as a pool counts them."""

    membrane: int
    counter: int
    charge: float  # that one of them brings in
    steepness: float  # per mV: the most by which the logarithm of their rate changes


class Function(NamedTuple):
    """A formula in one potential and in parameters; or a gate, as it is."""

    membrane: int
    formula: Node


class Readers(NamedTuple):
    """How the reactions of one part of a partition read the circuit."""

    first_field: int
    fields: list[Function]  # that its formulas read, from that column on
    factors: dict[int, Function]  # on the coefficients of reactions, which are then plain mass action
    is_read: np.ndarray  # whether any of those is needed in each subvolume


class Circuit(NamedTuple):
    membranes: list[Membrane]
    gates: list[Gate]
    branches: list[Branch]
    holds: list[Hold]
    ion_flows: list[IonFlow]
    fields: np.ndarray  # (subvolumes, fields): those that the branches and the holds read

    @property
    def pools(self) -> list[int]:
        """Those of the potentials, and then those of the gates."""
        return [membrane.pool for membrane in self.membranes] + [gate.pool for gate in self.gates]

    @property
    def formulas(self) -> list[Node]:
        """Those of the branches and the holds."""
        conductances = [branch.conductance for branch in self.branches if branch.conductance]
        return conductances + [branch.level for branch in self.branches] + [hold.level for hold in self.holds]
