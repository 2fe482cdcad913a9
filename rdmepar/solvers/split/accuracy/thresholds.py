"""The step near a threshold of an event's condition.

Conditions are looked at after each step. A total could cross a band within one, or pass a threshold by chance and come
back. So steps shorten as a total nears a threshold, until hardly any of them holds two firings.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.system.degrees import code_of, operands_of
from rdmepar.system.network import Network
from rdmepar.system.programs import program as op
from rdmepar.system.programs.intervals import widen_over_counts
from rdmepar.system.system import System

FIRINGS_AT_A_THRESHOLD = 0.02  # in a step; a crossing is missed if the next firing undoes it in the same step, so 0.5%
_DEVIATIONS = 3  # of the number of firings in a step
_REACHES_TO_A_THRESHOLD = 3  # a total may move by two of them before the next plan, and by one more in the last step
_FIRINGS_BEFORE_A_NEW_PLAN = 4  # at least, as a plan costs as much as hundreds of steps
_FARTHEST = 64  # times the step; a total that has moved as far as that allows has ended its epoch anyway
_COMPARISONS = (op.LESS, op.AT_MOST, op.EQUAL)


class Comparison(NamedTuple):
    code: np.ndarray  # the condition's program, up to it
    reads: list[int]  # totals and gauges


class Clearance(NamedTuple):
    step: float
    watched: int  # the total or gauge that sets it
    bounds: np.ndarray  # (2, totals and gauges): outside them, the step must be chosen again


@kernel
def _is_constant(code: np.ndarray, values: np.ndarray, corners: np.ndarray, time: float, registers: np.ndarray) -> bool:
    """Whether a program has one value for all totals from `corners[0]` to `corners[1]`."""
    op.execute(code, values, corners[0], corners[0], 1, time, registers[0])
    least, most = widen_over_counts(code, values, corners[1], time, time, registers[0], registers[1])
    return least == most


def comparisons_of(system: System) -> list[Comparison]:
    """Those that a step might miss."""
    found = []
    for index, row in enumerate(system.network.conditions):
        code = code_of(system.network, row)
        if index in system.equalities or _is_passed_once(system, code):
            continue
        reads: list[set[int]] = []
        for i, instruction in enumerate(code.tolist()):
            read = {total for register in operands_of(instruction) for total in reads[register]}
            if instruction[0] == op.COUNT:
                read.add(instruction[1])
            if read and (instruction[0] in _COMPARISONS or i == len(code) - 1):
                found.append(Comparison(code[: i + 1], sorted(read)))
                read = set()
            reads.append(read)
    return found


def _is_passed_once(system: System, code: np.ndarray) -> bool:
    """Whether it compares a number with a total that only rises, or only falls."""
    if sorted(code[:-1, 0].tolist()) != [op.VALUE, op.COUNT]:
        return False
    total = int(code[code[:, 0] == op.COUNT, 1][0])
    return total < system.shape[1] and len(set(np.sign(system.stoichiometry[total].data))) < 2


def clearance(
    comparisons: list[Comparison],
    network: Network,
    time: float,
    totals: np.ndarray,
    turnovers: np.ndarray,
    jumps: np.ndarray,
    step: float,
) -> Clearance:
    """Shorten `step` until no total can reach a threshold within it.

    Args:
        totals: With the gauges after them, as in all the other arrays.
        turnovers: The molecules that are added to each, or taken from it, in a second.
        jumps: The most that one firing changes each.
    """
    found = Clearance(step, -1, np.array([[-math.inf], [math.inf]]).repeat(len(totals), axis=1))

    def reach(span: float) -> np.ndarray:
        return turnovers * span + _DEVIATIONS * np.sqrt(turnovers * span * jumps)

    for code, reads in comparisons:
        firing_rates = turnovers[reads] / jumps[reads]
        shortest = FIRINGS_AT_A_THRESHOLD / (firing_rates.sum() + 1e-300)
        if step <= shortest:
            continue
        span = _FARTHEST * step
        while span > shortest:
            widths = _REACHES_TO_A_THRESHOLD * reach(span)
            corners = np.array([np.maximum(totals - widths, 0), totals + widths])
            if _is_constant(code, network.values, corners, time, network.registers):
                break
            span = max(span / 2, shortest)
        free = np.maximum((_REACHES_TO_A_THRESHOLD - 1) * reach(span), _FIRINGS_BEFORE_A_NEW_PLAN * jumps)[reads]
        found.bounds[0, reads] = np.maximum(found.bounds[0, reads], totals[reads] - free)
        found.bounds[1, reads] = np.minimum(found.bounds[1, reads], totals[reads] + free)
        if span < found.step:
            found = Clearance(span, reads[firing_rates.argmax()], found.bounds)
    return found
