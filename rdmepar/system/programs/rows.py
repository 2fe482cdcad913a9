"""Running one program in many places at once. Each register is a row, so each instruction is a vector loop."""

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.system.programs import program as op
from rdmepar.system.programs import tables


@inlined
def _calculate(operation: int, a: np.ndarray, b: np.ndarray, result: np.ndarray) -> None:
    if operation == op.ADD:
        for i in range(len(result)):
            result[i] = a[i] + b[i]
    elif operation == op.SUBTRACT:
        for i in range(len(result)):
            result[i] = a[i] - b[i]
    elif operation == op.MULTIPLY:
        for i in range(len(result)):
            result[i] = a[i] * b[i]
    elif operation == op.DIVIDE:
        for i in range(len(result)):
            result[i] = a[i] / b[i]
    else:
        for i in range(len(result)):
            result[i] = op.apply(operation, a[i], b[i])


@subroutine
def execute_rows(
    code: np.ndarray, values: np.ndarray, counts: np.ndarray, first: int, size: int, t: float, registers: np.ndarray
) -> None:
    """Leave the results in `size` places from `first` on in the register of the last instruction.

    The program must read no field. `counts` is (counts, places).
    """
    for i in range(len(code)):
        operation = code[i, op.OPERATION]
        a = code[i, op.A]
        b = code[i, op.B]
        result = registers[i, :size]
        if operation == op.VALUE:
            result[:] = values[a]
        elif operation == op.COUNT:
            row = counts[a, first:]
            for j in range(size):
                result[j] = row[j]
        elif operation == op.TIME:
            result[:] = t
        elif operation == op.TABLE:
            for j in range(size):
                result[j] = tables.value_at(values[b:], registers[a, j])
        elif operation == op.IF:
            otherwise = registers[code[i, op.C]]
            for j in range(size):
                result[j] = registers[b, j] if registers[a, j] != 0 else otherwise[j]
        else:
            _calculate(operation, registers[a], registers[b], result)
