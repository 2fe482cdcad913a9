"""The arrays and the control that the kernels of the potential share.

A site is a subvolume with a membrane, a gate or an electrode, or one whose reactions read the potential. A node has one
potential: it is a subvolume, or a whole cell if that has no resistivity. One more node, after all those, stays at zero
and stands for the outside.
"""

from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined
from rdmepar.kernels.packed import Packed
from rdmepar.operators.potential.cable.multigrid import Cable
from rdmepar.operators.potential.tables import Table

# These are the stages that the solver calls.
BEGIN, PREDICT, SHOW, ADVANCE, ACCEPT = range(5)
# These say what limited a step.
BY_SOLVER, BY_POTENTIAL, BY_GATES, BY_RATES, BY_SIGNALS, BY_CHANNELS, BY_IONS, BY_FEEDBACK, BY_LONGEST = range(9)
CAUSES = BY_LONGEST + 1
# These say what has gone wrong.
SOUND, BAD_BRANCH, BAD_HOLD, BAD_FACTOR, BAD_GATE, RUNAWAY, NO_CONVERGENCE = range(7)
# These are the states whose amounts the solver may read.
PATH, TRIAL, MIDDLE = range(3)

CONTROL = np.dtype(
    [
        # With the path and the ranges of the signals, these are all that the rest of the run depends on.
        ("next_step", np.float64),  # the longest to try
        ("next_cause", np.int64),
        # These describe the step that has been predicted.
        ("step", np.float64),
        ("cause", np.int64),
        ("allowed", np.float64),  # the longest that its errors would have allowed
        ("allowed_by", np.int64),
        ("shown_span", np.float64),  # whose middle the fluxes now see
        ("is_outdated", np.int64),  # whether the rates have outgrown the plan of the diffusion
        ("fault", np.int64),
        ("culprit", np.int64),  # the branch, hold, reaction or gate
        ("place", np.int64),  # the site or the node
        ("value", np.float64),
    ]
)


class Electrical(Packed):
    """The state at one time."""

    potentials: np.ndarray  # (nodes + 1,)
    gates: np.ndarray  # (gates, sites)
    rates: np.ndarray  # (2 * gates, sites): the growth and the decay of each gate, at those potentials
    drive_slopes: np.ndarray  # (gates, sites): as `gates` describes them, over the step that has led here
    ion_currents: np.ndarray  # (nodes + 1,): inwards, over the step that has led here


class Nodes(NamedTuple):
    of_site: np.ndarray  # (membranes, sites)
    capacitances: np.ndarray
    free_capacitances: np.ndarray  # the same, but zero where the node is clamped
    cell_of: np.ndarray
    cell_capacitances: np.ndarray  # (cells,): the free ones; infinite for a cell that has none
    cell_sums: np.ndarray  # (cells,): working space
    cable: Cable
    # These are working space, with an entry for the outside too.
    shunts: np.ndarray
    sources: np.ndarray
    currents: np.ndarray
    stage: np.ndarray
    scratch: np.ndarray


class Gates(NamedTuple):
    table: Table
    floors: np.ndarray  # (gates, sites): a smaller value is judged beside this; infinite where the gate is not
    errors: np.ndarray  # (sites,): working space


# A branch or a hold acts on the sites from `first` to `end`. Its two programs are ranges of the code.
BRANCH = np.dtype(
    [(name, np.int64) for name in ("membrane", "first", "end", "conductance", "conductance_end", "level", "level_end")]
)


class Branches(NamedTuple):
    """Their programs read `readings` as counts: the potentials, the gates, some pools, and then some fields."""

    rows: np.ndarray  # BRANCH records; an injection has an empty program for its conductance
    holds: np.ndarray  # likewise
    weights: np.ndarray  # (branches + holds, sites)
    code: np.ndarray
    values: np.ndarray
    readings: np.ndarray  # (readings, sites)
    gate_readings: np.ndarray  # a view of those
    registers: np.ndarray  # (2, registers, sites of a chunk)
    sums: np.ndarray  # (2, membranes, sites): working space for the conductances, and the currents at 0 mV
    reads_potentials: bool


class Signals(NamedTuple):
    """The parts of those programs that read only the time."""

    programs: np.ndarray  # (signals, 2): ranges of the same code
    ranges: np.ndarray  # (signals, 2): the least and the most that each has been
    registers: np.ndarray  # (2, registers)


# A counter of ions, with `IonFlow`'s numbers.
ION_FLOW = np.dtype([("membrane", np.int64), ("pool", np.int64), ("charge", np.float64), ("steepness", np.float64)])


class Chemistry(NamedTuple):
    """The solver's own arrays, as `hybrid.state` describes them."""

    counts: np.ndarray
    trial_counts: np.ndarray
    delays: np.ndarray  # as `Reactions` has them
    x: np.ndarray  # (subvolumes, continuous pools)
    trial_x: np.ndarray
    place_of_site: np.ndarray  # among the counts
    subvolume_of_site: np.ndarray
    column_of: np.ndarray  # for each pool, its place among the continuous ones, or -1
    read: np.ndarray  # the pools among the readings
    ion_flows: np.ndarray


class Readers(NamedTuple):
    """The firings, or the fluxes. The functions of the table are first the factors, and then the fields."""

    table: Table
    values: np.ndarray  # (functions, sites): working space
    row_of_site: np.ndarray  # in that part's arrays
    scales: np.ndarray  # its coefficients, as (reactions, subvolumes)
    scaled: np.ndarray  # the reactions that have a factor
    scaled_rows: np.ndarray  # their rows in `scales`
    coefficients: np.ndarray  # (those, sites): without it
    moves_molecules: np.ndarray  # whether each changes a pool that diffuses
    planned: np.ndarray  # the sum of each one's coefficients when the diffusion was planned
    fields: np.ndarray  # its network's
    columns: np.ndarray  # of the fields that are functions
    gate_columns: np.ndarray  # (gates that it reads, 2): the gate, and its column


class Amounts(Packed):
    """The potentials and the gates as pools, for the conditions, the rates of parameters and the outputs."""

    node_of_subvolume: np.ndarray  # (membranes, subvolumes)
    subvolume_of_site: np.ndarray
    sizes: np.ndarray  # (pools, subvolumes)
    shown: np.ndarray  # (3, pools, subvolumes): at PATH, TRIAL and MIDDLE
    are_watched: bool  # whether `shown` must be kept up in every step


class Tolerances(NamedTuple):
    """Up to the usual step, the first two may be exceeded by far."""

    bend: float  # mV by which a step's end may depart from the line through its first stage, or from its prediction
    gates: float  # the share of a gate that a rule of first order may miss
    usual_step: float  # s
    change: float  # mV by which a potential may change, if rates read it
    feedback: float  # the share of its change that a rough prediction may lack
    feedback_step: float  # s; that calls for no shorter step
    signals: float  # the share of its range by which a signal may change
    solution: float  # mV that a linear solve may leave
    local_step: float  # s; no error at single nodes calls for a shorter step
    longest: float  # s
    longest_for_channels: float  # s
    is_noisy: bool  # whether whole channels or ions act on the potential


class Arrays(Packed):
    control: np.ndarray
    path: Electrical
    predicted: Electrical
    trial: Electrical
    middle: Electrical
    nodes: Nodes
    gates: Gates
    branches: Branches
    signals: Signals
    chemistry: Chemistry
    firings: Readers
    fluxes: Readers
    amounts: Amounts
    tolerances: Tolerances
    is_given: bool  # whether the user has chosen the step


@inlined
def report_fault(control: Any, fault: int, culprit: int, place: int, value: float) -> None:
    control.fault = fault
    control.culprit = culprit
    control.place = place
    control.value = value
