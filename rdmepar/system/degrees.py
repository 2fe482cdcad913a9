"""Find how each reaction's rate depends on the counts that it reads."""

import enum

import numpy as np

from rdmepar.system.network import Network, factors_of
from rdmepar.system.programs import program as op


class Dependence(enum.IntEnum):
    """A value depends on one count in one of these ways, from the weakest to the strongest."""

    NONE = 0
    PROPORTIONAL = 1
    LINEAR = 2  # with an offset
    NONLINEAR = 3


def code_of(network: Network, row: np.void) -> np.ndarray:
    """Return the program of a reaction or of a condition."""
    return network.code[row["code"] : row["code_end"]]


def read_by(network: Network, row: np.void) -> list[int]:
    """Return the counts that the program of a reaction or of a condition reads."""
    code = code_of(network, row)
    reads_a_count = code[:, op.OPERATION] == op.COUNT
    return code[reads_a_count, op.A].tolist()


def operands_of(instruction: list[int]) -> list[int]:
    """Return the registers that an instruction reads."""
    operation, *operands = instruction
    if operation <= op.TIME:
        return []
    if operation < op.IF:
        return operands[:2]
    if operation == op.IF:
        return operands
    return operands[:1]


def changes_of(network: Network, r: int) -> dict[int, float]:
    """Return what one firing adds to each pool that it changes."""
    reaction = network.reactions[r]
    return dict(network.terms[reaction["changes"] : reaction["changes_end"]].tolist())


def nonlinear_pools(network: Network, r: int) -> list[int]:
    """Return the pools at whose mean count a formula does not give its mean. Mass action has none.

    A reaction rests where it would make a count negative. So it is also nonlinear in a pool that it uses up, unless
    its formula vanishes there anyway.
    """
    if factors_of(network, r):
        return []
    reaction = network.reactions[r]
    code = code_of(network, reaction).tolist()
    taken = {pool: -amount for pool, amount in changes_of(network, r).items() if amount < 0}
    found = []
    for pool in sorted({*read_by(network, reaction), *taken}):
        dependence = _dependence(code, pool)
        vanishes_in_time = dependence == Dependence.PROPORTIONAL and taken.get(pool) == 1
        if dependence == Dependence.NONLINEAR or (pool in taken and not vanishes_in_time):
            found.append(pool)
    return found


def _dependence(code: list[list[int]], pool: int) -> Dependence:
    """Return how a program's result depends on the count of `pool`."""
    if not code:
        return Dependence.NONE
    registers: list[Dependence] = []
    for instruction in code:
        operation = instruction[op.OPERATION]
        if operation == op.COUNT and instruction[op.A] == pool:
            registers.append(Dependence.PROPORTIONAL)
        else:
            operands = [registers[i] for i in operands_of(instruction)]
            registers.append(_combined(operation, operands))
    return registers[-1]


def _combined(operation: int, operands: list[Dependence]) -> Dependence:
    """Return how an operation's result depends on a count, given how its operands do."""
    strongest = max(operands, default=Dependence.NONE)
    if strongest in (Dependence.NONE, Dependence.NONLINEAR):
        return strongest
    if operation == op.MULTIPLY and Dependence.NONE in operands:
        return strongest
    if operation == op.DIVIDE and operands[1] == Dependence.NONE:
        return strongest
    if operation in (op.ADD, op.SUBTRACT):
        return strongest if operands[0] == operands[1] else Dependence.LINEAR
    if operation == op.IF and operands[0] == Dependence.NONE:
        return strongest if operands[1] == operands[2] else Dependence.LINEAR
    return Dependence.NONLINEAR
