"""The step shortens near a threshold of an event's condition.

Conditions are looked at after each step. A total could cross a band within one, or pass a threshold by chance and come
back. So steps shorten as a total nears a threshold, until hardly any of them holds two firings.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.solvers.split.accuracy.tolerances import TINY
from rdmepar.system.degrees import code_of, operands_of
from rdmepar.system.network import Network
from rdmepar.system.programs import program as op
from rdmepar.system.programs.intervals import widen_over_counts
from rdmepar.system.system import System

# At a threshold, a step holds so many firings. A crossing is missed if the next firing undoes it in the same step,
# which happens to a quarter of this share, or 0.5%.
FIRINGS_AT_A_THRESHOLD = 0.02
# The reach of a total in a step is its turnover, and so many standard deviations of that. It is a round number.
_DEVIATIONS = 3
# A threshold must be so many reaches away. A total may move by two before the next plan, and by one in the last step.
_REACHES_TO_A_THRESHOLD = 3
# A total may move by at least so many firings before a new plan, as a plan costs as much as hundreds of steps. It is a
# round number.
_FIRINGS_BEFORE_A_NEW_PLAN = 4
# Thresholds are looked for up to the reach of so many steps. A total that has moved so far has ended its epoch anyway.
_FARTHEST = 64
# These are the operations of a formula that compare two numbers.
_COMPARISONS = (op.LESS, op.AT_MOST, op.EQUAL)


class Comparison(NamedTuple):
    code: np.ndarray  # the condition's program, up to the comparison
    reads: list[int]  # the totals that it compares


class Clearance(NamedTuple):
    step: float
    watched: int  # the total that sets the step; -1 if none does
    bounds: np.ndarray  # (2, totals): outside them, the step must be chosen again


@kernel
def _is_constant(code: np.ndarray, values: np.ndarray, corners: np.ndarray, time: float, registers: np.ndarray) -> bool:
    """Return True if a program has one value for all totals from `corners[0]` to `corners[1]`."""
    op.execute(code, values, corners[0], corners[0], 1, time, registers[0])
    least, most = widen_over_counts(code, values, corners[1], time, time, registers[0], registers[1])
    return least == most


def comparisons_of(system: System) -> list[Comparison]:
    """Return the comparisons whose thresholds a step might miss."""
    found = []
    for index, row in enumerate(system.network.conditions):
        code = code_of(system.network, row)
        if index not in system.equalities and not _is_passed_once(system, code):
            found += _comparisons_in(code)
    return found


def _comparisons_in(code: np.ndarray) -> list[Comparison]:
    """Return the comparisons of totals in one condition. Its last instruction is one too, as it is compared with 0."""
    found = []
    # For each register, these are the totals that it depends on and that have not been compared yet.
    totals_behind: list[set[int]] = []
    for i, instruction in enumerate(code.tolist()):
        operation = instruction[0]
        totals: set[int] = set()
        for register in operands_of(instruction):
            totals |= totals_behind[register]
        if operation == op.COUNT:
            totals.add(instruction[1])
        is_last = i == len(code) - 1
        if totals and (operation in _COMPARISONS or is_last):
            found.append(Comparison(code=code[: i + 1], reads=sorted(totals)))
            totals = set()
        totals_behind.append(totals)
    return found


def _is_passed_once(system: System, code: np.ndarray) -> bool:
    """Return True if a condition compares a number with the total of a pool that only rises, or only falls."""
    operations = code[:, 0]
    if sorted(operations[:-1].tolist()) != [op.VALUE, op.COUNT]:
        return False
    total = int(code[operations == op.COUNT, 1][0])
    is_regional = total >= system.shape[1]
    if is_regional:
        return False
    directions = set(np.sign(system.stoichiometry[total].data))
    return len(directions) < 2


def clearance(
    comparisons: list[Comparison],
    network: Network,
    time: float,
    totals: np.ndarray,
    turnovers: np.ndarray,
    largest_changes: np.ndarray,
    step: float,
) -> Clearance:
    """Shorten `step` until no total can reach a threshold within it.

    Args:
        totals: Those of the pools and then the regional ones, as in all the other arrays.
        turnovers: The molecules that are added to each, or taken from it, in a second.
        largest_changes: The most that one firing changes each.
    """

    def reach(span: float) -> np.ndarray:
        """Return how far each total may move in so many seconds."""
        return turnovers * span + _DEVIATIONS * np.sqrt(turnovers * span * largest_changes)

    def is_clear(code: np.ndarray, span: float) -> bool:
        """Return True if a comparison's threshold is far enough away for steps of `span` seconds."""
        widths = _REACHES_TO_A_THRESHOLD * reach(span)
        corners = np.array([np.maximum(totals - widths, 0), totals + widths])
        return _is_constant(code, network.values, corners, time, network.registers)

    allowed_step = step
    watched = -1
    lower_bounds = np.full(len(totals), -math.inf)
    upper_bounds = np.full(len(totals), math.inf)
    for code, reads in comparisons:
        firing_rates = turnovers[reads] / largest_changes[reads]
        shortest = FIRINGS_AT_A_THRESHOLD / (firing_rates.sum() + TINY)
        if step <= shortest:
            continue
        span = _FARTHEST * step
        while span > shortest and not is_clear(code, span):
            span = max(span / 2, shortest)
        if span < allowed_step:
            allowed_step = span
            watched = reads[firing_rates.argmax()]
        # The totals may move so far before the next plan.
        leeway = np.maximum((_REACHES_TO_A_THRESHOLD - 1) * reach(span), _FIRINGS_BEFORE_A_NEW_PLAN * largest_changes)
        lower_bounds[reads] = np.maximum(lower_bounds[reads], totals[reads] - leeway[reads])
        upper_bounds[reads] = np.minimum(upper_bounds[reads], totals[reads] + leeway[reads])
    return Clearance(step=allowed_step, watched=watched, bounds=np.array([lower_bounds, upper_bounds]))
