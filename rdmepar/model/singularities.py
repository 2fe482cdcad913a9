"""Formulas that are 0/0 at one value, and smooth through it, as (V + 40) / (1 - exp(-(V + 40) / 10)) is.

Next to that value, such a formula is read a millionth of the variable's natural scale away from it. It then gives its
limit to about six digits, and has finite bounds over short spans of time, which exact methods need.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from rdmepar.model import tree
from rdmepar.model.tree import Node

_OFFSET = 1e-6  # of the scale; rounding then leaves ten digits of a simple zero, and four of a double one
_ROUNDINGS = 1e-10  # of the value itself: the least offset that survives rounding
_VANISHED = 1e-3  # a denominator at its zero, over that at the offset
_GROWTH = 1.01  # from twice the offset to the offset; a pole doubles, and a logarithm grows by 5%
_NEARLY_ZERO = 1e-5
_VARIABLES = ("name", "time", "position", "profile", "table")
_SCALED_FUNCTIONS = ("exp", "sin", "cos", "tanh", "atan", "asin", "log")  # whose argument has the scale 1


class Zero(NamedTuple):
    """Where a denominator vanishes."""

    variable: Node
    place: Node  # in terms of the other variables


def with_limits(formula: Node, parameters: Mapping[str, float], changing: Collection[str] = ()) -> Node:
    """The same formula, but finite at its removable singularities. Most formulas come back as they are.

    Args:
        parameters: Their values. Any other name is a species.
        changing: The parameters that may take other values during a run.
    """
    if not any(node.op == "/" and node.args[1].op != "number" for node in formula.walk()):
        return formula
    return _Limits(parameters, changing).removed(formula)[0]


class _Limits:
    def __init__(self, parameters: Mapping[str, float], changing: Collection[str]) -> None:
        self._parameters = parameters
        self._changing = changing
        self._ordinary_values: dict[Any, float] = {}

    def removed(self, node: Node) -> tuple[Node, list[Zero]]:
        """Mend each zero in the smallest part that has a limit there. Also return those that are still poles."""
        if not node.args or node.op == "table" or _is_guarded(node):
            return node, []
        parts = [self.removed(arg) for arg in node.args]
        if any(new is not old for (new, _), old in zip(parts, node.args, strict=True)):
            node = Node(node.op, *(new for new, _ in parts))
        if node.op not in ("+", "-", "*", "/", "^"):
            return node, []
        zeros = [zero for _, found in parts for zero in found]
        if node.op == "/":
            zeros += self._zeros_of(node)
        poles = []
        for zero in zeros:
            if math.isfinite(self._at(node, zero, 0.0)) and not self._is_near_a_zero(node, zero):
                continue
            offset = self._offset(node, zero)
            if self._has_a_limit(node, zero, offset):
                node = _moved_off(node, zero, offset)
            else:
                poles.append(zero)
        return node, poles

    def _zeros_of(self, quotient: Node) -> Iterator[Zero]:
        """Those of its denominator that are the root of a linear part of it, or of the numerator."""
        denominator = quotient.args[1]
        for key, variable in _variables(denominator).items():
            is_name = variable.op == "name"
            is_fixed = is_name and variable.value in self._parameters and variable.value not in self._changing
            if is_fixed and abs(self._value(denominator)) > _NEARLY_ZERO:
                continue
            seen = set()
            for slope, intercept, _ in _linear_parts(quotient, key):
                zero = Zero(variable, -intercept / slope)
                place = self._value(zero.place)
                is_impossible = is_name and variable.value not in self._parameters and place < 0  # for a species
                if math.isfinite(place) and place not in seen and not is_impossible:
                    seen.add(place)
                    if self._vanishes(denominator, zero, self._offset(quotient, zero)):
                        yield zero

    def _vanishes(self, denominator: Node, zero: Zero, offset: float) -> bool:
        return abs(self._at(denominator, zero, 0.0)) < _VANISHED * abs(self._at(denominator, zero, offset))

    def _is_near_a_zero(self, node: Node, zero: Zero) -> bool:
        """Rounding may leave a finite value at the zero itself."""
        offset = self._offset(node, zero)
        return any(part.op == "/" and self._vanishes(part.args[1], zero, offset) for part in node.walk())

    def _has_a_limit(self, node: Node, zero: Zero, offset: float) -> bool:
        near, farther = (abs(self._at(node, zero, distance)) for distance in (offset, 2 * offset))
        return near <= _GROWTH * farther < math.inf

    def _offset(self, node: Node, zero: Zero) -> float:
        place = abs(self._value(zero.place))
        parts = _linear_parts(node, _key(zero.variable))
        slopes = [abs(self._value(slope)) for slope, _, is_scaled in parts if is_scaled]
        steepest = max((slope for slope in slopes if 0 < slope < math.inf), default=1 / (place or 1.0))
        return max(_OFFSET / steepest, _ROUNDINGS * place)

    def _at(self, node: Node, zero: Zero, offset: float) -> float:
        moved = tree.number(self._value(zero.place) + offset)
        return self._value(_replaced(node, _key(zero.variable), moved))

    def _value(self, node: Node) -> float:
        """With every variable but the parameters at some value that is nothing special."""

        def of_leaf(leaf: Node) -> float:
            if leaf.op == "name" and leaf.value in self._parameters:
                return self._parameters[leaf.value]
            return self._ordinary_values.setdefault(_key(leaf), math.sqrt(1.7 + len(self._ordinary_values)))

        return float(_without_tables(node, of_leaf).evaluate(of_leaf))


def _key(node: Node) -> tuple[str, Any]:
    return node.op, node.args[1].value if node.op == "table" else node.value


def _variables(node: Node) -> dict[Any, Node]:
    if node.op in _VARIABLES:
        return {_key(node): node}
    return {key: variable for arg in node.args for key, variable in _variables(arg).items()}


def _without_tables(node: Node, value_of: Callable[[Node], float]) -> Node:
    for key, variable in _variables(node).items():
        if variable.op == "table":
            node = _replaced(node, key, tree.number(value_of(variable)))
    return node


def _replaced(node: Node, key: Any, new: Node) -> Node:
    if node.op in _VARIABLES:
        return new if _key(node) == key else node
    if not node.args:
        return node
    return Node(node.op, *(_replaced(arg, key, new) for arg in node.args))


def _moved_off(node: Node, zero: Zero, offset: float) -> Node:
    is_near = Node("<", Node("abs", zero.variable - zero.place), tree.number(offset))
    moved = zero.place + offset

    def outside_comparisons(part: Node) -> Node:
        """Solvers find the moments of a switch from its comparison with the bare time."""
        if part.op in _VARIABLES:
            return moved if _key(part) == _key(zero.variable) else part
        if not part.args or part.op in tree.COMPARISONS:
            return part
        return Node(part.op, *map(outside_comparisons, part.args))

    return Node("if", is_near, outside_comparisons(node), node)


def _is_guarded(node: Node) -> bool:
    """Whether it is `if(abs(...) < ..., ...)`, as `_moved_off` writes it, and as users do themselves."""
    return node.op == "if" and node.args[0].op == "<" and node.args[0].args[0].op == "abs"


def _linear_parts(node: Node, key: Any, is_scaled: bool = False) -> Iterator[tuple[Node, Node, bool]]:
    """The slope and the intercept of each largest part that is linear in a variable; and whether its scale is 1."""
    if key not in _variables(node):
        return
    line = tree.as_line(node, lambda part: part.op in _VARIABLES and _key(part) == key)
    if line is not None:
        yield *line, is_scaled
        return
    for arg in node.args:
        yield from _linear_parts(arg, key, node.op in _SCALED_FUNCTIONS)
