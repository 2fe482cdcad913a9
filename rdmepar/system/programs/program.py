"""Expressions as programs for a small register machine, which every kernel shares.

No code is generated for a model. So there is nothing to compile when a model changes, and a name is never code.
"""

import math

import numpy as np

from rdmepar.kernels.jit import subroutine
from rdmepar.model.expressions.time_course import TimeCourse
from rdmepar.model.expressions.tree import Node
from rdmepar.system.programs import tables

# Instruction i is (operation, a, b, c). It reads registers a, b and c, or a table entry a, and writes register i.
VALUE, COUNT, FIELD, TIME = range(4)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, AT_MOST, EQUAL, MIN, MAX, IF = range(4, 15)
ABS, FLOOR, EXP, LOG, SQRT, SIN, COS, TANH, ASIN, ATAN, GAMMA = range(15, 26)
TABLE = 26  # of the time in register a; it starts at entry b of the values

_SYMBOLS = "parameter count field time + - * / ^ < <= == min max if abs floor exp log sqrt sin cos tanh asin atan gamma"
_OPCODES = {symbol: code for code, symbol in enumerate(_SYMBOLS.split())}


class Assembler:
    """Collects programs. `values` starts with the parameters; literal numbers follow."""

    def __init__(self, parameter_values: list[float]) -> None:
        self.values = list(parameter_values)
        self.longest = 1
        self._code: list[tuple[int, int, int, int]] = []
        self._literals: dict[float, int] = {}
        self.courses: dict[TimeCourse, int] = {}

    def add(self, node: Node) -> tuple[int, int]:
        """Where the program for `node` starts and stops. Its last instruction gives the result."""
        registers: dict[tuple[int, int, int, int], int] = {}
        self._emit(node, registers)
        self._code += registers
        self.longest = max(self.longest, len(registers))
        return len(self._code) - len(registers), len(self._code)

    def code(self) -> np.ndarray:
        return np.array(self._code, np.uint32).reshape(-1, 4)

    def _emit(self, node: Node, registers: dict[tuple[int, int, int, int], int]) -> int:
        if node.op == "number":
            if node.value not in self._literals:
                self._literals[node.value] = len(self.values)
                self.values.append(node.value)
            opcode = VALUE
            operands = [self._literals[node.value]]
        elif node.op == "table":
            if (course := node.args[1].value) not in self.courses:
                self.courses[course] = len(self.values)
                self.values += tables.pack(course).tolist()
            opcode = TABLE
            operands = [self._emit(node.args[0], registers), self.courses[course]]
        elif node.op == "^" and node.args[1].op == "number" and node.args[1].value == 2:
            opcode = MULTIPLY
            operands = [self._emit(node.args[0], registers)] * 2
        else:
            opcode = _OPCODES[node.op]
            operands = [self._emit(arg, registers) for arg in node.args] or [node.value or 0]
        a, b, c = [*operands, 0, 0][:3]
        return registers.setdefault((opcode, a, b, c), len(registers))


@subroutine
def apply(operation: int, a: float, b: float) -> float:
    """The operations that are too rare to stand in the main loop."""
    if operation == POWER:
        return a**b
    if operation == LESS:
        return 1.0 if a < b else 0.0
    if operation == AT_MOST:
        return 1.0 if a <= b else 0.0
    if operation == EQUAL:
        return 1.0 if a == b else 0.0
    if operation == MIN:
        return np.minimum(a, b)
    if operation == MAX:
        return np.maximum(a, b)
    if operation == ABS:
        return abs(a)
    if operation == FLOOR:
        return np.floor(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ATAN:
        return math.atan(a)
    return math.gamma(a)


@subroutine
def execute(
    code: np.ndarray, values: np.ndarray, fields: np.ndarray, counts: np.ndarray, stride: int, t: float, r: np.ndarray
) -> float:
    """Run one program in one subvolume, whose counts lie `stride` apart. The registers `r` keep every step."""
    result = 0.0
    for i in range(len(code)):
        operation = code[i, 0]
        a = code[i, 1]
        b = code[i, 2]
        if operation == VALUE:
            result = values[a]
        elif operation == COUNT:
            result = counts[a * stride]
        elif operation == FIELD:
            result = fields[a]
        elif operation == TIME:
            result = t
        elif operation == ADD:
            result = r[a] + r[b]
        elif operation == SUBTRACT:
            result = r[a] - r[b]
        elif operation == MULTIPLY:
            result = r[a] * r[b]
        elif operation == DIVIDE:
            result = r[a] / r[b]
        elif operation == IF:
            result = r[b] if r[a] != 0 else r[code[i, 3]]
        elif operation == TABLE:
            result = tables.value_at(values[b:], r[a])
        else:
            result = apply(operation, r[a], r[b])
        r[i] = result
    return result
