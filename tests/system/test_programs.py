"""The register machine, its bounds and its derivatives, against a plain evaluator."""

import math

import hypothesis
import hypothesis.strategies as st
import numba
import numpy as np
import pytest

from rdmepar.model.expressions import parser
from rdmepar.model.expressions.tree import TIME, Node
from rdmepar.system.programs import derivatives, intervals, program

FUNCTIONS = {
    name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "asin", "floor", "gamma")
}


def compound(parts):
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from(["+", "-", "*", "/", "**", "<", "<="]), parts),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "abs", "-"]), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("({} if {} > 1 else {})".format, parts, parts, parts),
    )


TEXTS = st.recursive(st.sampled_from(["A", "B", "t", "t", "2.0", "0.3", "3.0"]), compound, max_leaves=7)
NUMBERS = st.floats(0.1, 4)


@numba.njit
def run(code, values, counts, start, end):
    registers, gradient = np.zeros((3, len(code))), np.zeros(2)
    value = program.execute(code, values, counts, counts, 1, start, registers[0])
    by_time = derivatives.add_gradient(code, np.zeros(0), registers[0], registers[1], 1.0, gradient)
    return (
        value,
        (gradient[0], gradient[1], by_time),
        intervals.widen(code, np.zeros(0), start, end, registers[0], registers[2]),
    )


def compiled(text, a, b, start, end):
    names = {"A": Node("count", value=0), "B": Node("count", value=1), "t": TIME}
    assembler = program.Assembler([])
    assembler.add(parser.parse(text).substitute(names))
    return run(assembler.code(), np.array(assembler.values, float), np.array([a, b]), start, end)


def plain(text, a, b, t):
    try:
        value = eval(text, {**FUNCTIONS, "A": a, "B": b, "t": t})
        hypothesis.assume(abs(value) < 1e9)
        return float(value)
    except (ArithmeticError, ValueError, TypeError):
        hypothesis.reject()


@hypothesis.settings(max_examples=400)
@hypothesis.given(TEXTS, NUMBERS, NUMBERS, NUMBERS, NUMBERS, st.floats(0, 1))
def test_values_and_bounds(text, a, b, start, span, share):
    hypothesis.assume("floor" not in text or "**" not in text)  # Python's integers grow without end
    value, _, (least, most) = compiled(text, a, b, start, start + span)
    hypothesis.assume(not math.isnan(value) or "**" not in text)  # Python's powers may be complex
    assert value == pytest.approx(plain(text, a, b, start), rel=1e-7, abs=1e-9)
    later = plain(text, a, b, start + share * span)
    slack = 1e-7 * (1 + abs(later))
    assert not least > later + slack and not most < later - slack


@pytest.mark.parametrize(
    "text",
    [
        "A * B / (t + A^2)",
        "A^B - sqrt(t) * exp(-A)",
        "hill(A, B, t)",
        "log(A) * sin(t) + cos(B) * tanh(A)",
        "asin(A / 3) + atan(B * t) + gamma(A + B)",
        "abs(A - B) * min(A, t) + max(B, t) + (A * t if B > 1 else 0)",
    ],
)
def test_derivatives(text):
    point = np.array([1.3, 2.1, 0.7])
    differences = [
        (compiled(text, *(point + step), 9.0)[0] - compiled(text, *(point - step), 9.0)[0]) / 2e-6
        for step in 1e-6 * np.eye(3)
    ]
    assert compiled(text, *point, 9.0)[1] == pytest.approx(differences, rel=1e-6, abs=1e-8)
