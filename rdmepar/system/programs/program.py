"""Expressions become programs for a small register machine, which every kernel shares.

No code is generated for a model. So there is nothing to compile when a model changes, and a name is never code.
"""

import math

import numpy as np

from rdmepar.kernels.jit import subroutine
from rdmepar.model.expressions.time_course import TimeCourse
from rdmepar.model.expressions.tree import Node
from rdmepar.system.programs import tables

# A program is an array of shape (instructions, 4), with these columns. Instruction i writes register i.
OPERATION, A, B, C = range(4)
Instruction = tuple[int, int, int, int]

# The operations are numbered group by group, so that a comparison with TIME or IF tells the group.
# These read no register. The first three read entry A of the values, the counts or the fields.
VALUE, COUNT, FIELD, TIME = range(4)
# These read registers A and B.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, AT_MOST, EQUAL, MIN, MAX = range(4, 14)
# This gives register B if register A is not zero, and otherwise register C.
IF = 14
# These read register A.
ABS, FLOOR, EXP, LOG, SQRT, SIN, COS, TANH, ASIN, ATAN, GAMMA = range(15, 26)
# This reads a time course at the time in register A. Its table starts at entry B of the values.
TABLE = 26

# An expression's nodes name the operations so, in the order of their numbers.
_SYMBOLS = "parameter count field time + - * / ^ < <= == min max if abs floor exp log sqrt sin cos tanh asin atan gamma"
# This gives the number of each of those names.
_OPERATIONS = {symbol: operation for operation, symbol in enumerate(_SYMBOLS.split())}


class Assembler:
    """Collects programs. `values` starts with the parameters; literal numbers and tables follow."""

    def __init__(self, parameter_values: list[float]) -> None:
        self.values = list(parameter_values)
        self.longest = 1  # the most registers that a program needs
        self.courses: dict[TimeCourse, int] = {}  # where each table starts among the values
        self._literals: dict[float, int] = {}  # where each number is among the values
        self._code: list[Instruction] = []

    def add(self, node: Node) -> tuple[int, int]:
        """Add a program for `node`, and return where it starts and stops. Its last instruction gives the result."""
        registers: dict[Instruction, int] = {}
        self._emit(node, registers)
        start = len(self._code)
        self._code.extend(registers.keys())
        self.longest = max(self.longest, len(registers))
        return start, len(self._code)

    def code(self) -> np.ndarray:
        """Return all programs, one after another."""
        return np.array(self._code, np.uint32).reshape(-1, 4)

    def _emit(self, node: Node, registers: dict[Instruction, int]) -> int:
        """Add the instructions for `node`, and return the register of its result. None is added twice."""
        if node.op == "number":
            operation = VALUE
            operands = [self._place_of_literal(node.value)]
        elif node.op == "table":
            operation = TABLE
            table_start = self._place_of_table(node.args[1].value)
            operands = [self._emit(node.args[0], registers), table_start]
        elif node.op == "^" and node.args[1].op == "number" and node.args[1].value == 2:
            operation = MULTIPLY
            base = self._emit(node.args[0], registers)
            operands = [base, base]
        elif node.args:
            operation = _OPERATIONS[node.op]
            operands = [self._emit(arg, registers) for arg in node.args]
        else:
            operation = _OPERATIONS[node.op]
            operands = [node.value if node.value else 0]  # the time has no index

        a, b, c = [*operands, 0, 0][:3]  # unused operands are zero
        instruction = (operation, a, b, c)
        if instruction not in registers:
            registers[instruction] = len(registers)
        return registers[instruction]

    def _place_of_literal(self, number: float) -> int:
        """Return where a number is among the values. Add it if it is new."""
        if number not in self._literals:
            self._literals[number] = len(self.values)
            self.values.append(number)
        return self._literals[number]

    def _place_of_table(self, course: TimeCourse) -> int:
        """Return where the table of a time course starts among the values. Add it if it is new."""
        if course not in self.courses:
            self.courses[course] = len(self.values)
            self.values += tables.pack(course).tolist()
        return self.courses[course]


@subroutine
def apply(operation: int, a: float, b: float) -> float:
    """Return the result of an operation that is too rare to stand in the main loop. A unary one ignores `b`."""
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
    code: np.ndarray,
    values: np.ndarray,
    fields: np.ndarray,
    counts: np.ndarray,
    stride: int,
    t: float,
    registers: np.ndarray,
) -> float:
    """Run one program in one subvolume, whose counts lie `stride` apart, and return its result.

    The `registers` keep the result of every instruction, from which bounds and derivatives start.
    """
    result = 0.0
    for i in range(len(code)):
        operation = code[i, OPERATION]
        a = code[i, A]
        b = code[i, B]
        if operation == VALUE:
            result = values[a]
        elif operation == COUNT:
            result = counts[a * stride]
        elif operation == FIELD:
            result = fields[a]
        elif operation == TIME:
            result = t
        elif operation == ADD:
            result = registers[a] + registers[b]
        elif operation == SUBTRACT:
            result = registers[a] - registers[b]
        elif operation == MULTIPLY:
            result = registers[a] * registers[b]
        elif operation == DIVIDE:
            result = registers[a] / registers[b]
        elif operation == IF:
            result = registers[b] if registers[a] != 0 else registers[code[i, C]]
        elif operation == TABLE:
            result = tables.value_at(values[b:], registers[a])
        else:
            result = apply(operation, registers[a], registers[b])
        registers[i] = result
    return result
