"""Mend formulas that are 0/0 at one value and have a limit there, as (V + 40) / (1 - exp(-(V + 40) / 10)) does.

Such a formula is written as two branches, one for each side of that value. Each keeps its variable a small offset away
from the value. The formula then stays close to its limit, and has the finite bounds in time that exact methods need.

The variable is a name, the time, a coordinate, a profile, a table, or a function of the time that occurs more than
once. A zero is found only if it is the root of a part of the quotient that is linear in the variable. Its order, and
whether there is a limit, are judged from the formula's values nearby, and not by algebra.

The offset is 1e-6 of the variable's scale for a simple zero, 1e-4 for a double one, and 2e-3 for a higher one. The
scale is the change in the variable that changes the argument of exp, sin or the like by 1. Without such a function, it
is the size of the value itself, or 1 if that is 0. `_Limits._offset` has two exceptions, for rounding and for 0.

Poles are left as they are. So are these zeros:

- that of a species at a negative value;
- that of a fixed parameter whose value is away from it;
- that of a species or a fixed parameter, if the limit is lost when the other parameters change a little;
- that of a name in a formula that shows no scale, but for the safe cases in `_Limits._is_plain_zero`;
- one whose branches would have loose bounds in time, as `_Limits._has_loose_bounds` decides.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import NamedTuple

from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import Node

# These are the offsets, as shares of the scale, for a zero of order 1, 2 and 3. Rounding costs about
# 1e-16 / offset^order, which leaves seven digits or more.
_OFFSETS = (1e-6, 1e-4, 2e-3)

# The other thresholds are choices, and are not derived.
# This is the offset from 0 where a formula shows no scale and loses no digits.
_TINY_OFFSET = 1e-30
# An offset is at least this share of the value itself, so that it survives rounding.
_ROUNDINGS = 1e-10
# A denominator vanishes if it is below this share of what it is at the offset.
_VANISHED = 1e-3
# A formula with a limit grows by at most this factor from twice the offset to the offset. A pole doubles, and a
# logarithm grows by 5%.
_GROWTH = 1.01
# The zeros of a fixed parameter are sought only if the denominator is below this at the parameters' values.
_NEARLY_ZERO = 1e-5
# The other parameters are changed by this share, to tell a limit from a coincidence.
_NUDGE = 0.0123

# These operations read a variable.
_LEAVES = ("name", "time", "position", "profile", "table")
# A pole is followed outwards through these operations, and through powers, as a larger part may cancel it.
_ARITHMETIC = ("+", "-", "*", "/")
# The argument of these functions has the scale 1.
_SCALED_FUNCTIONS = ("exp", "sin", "cos", "tanh", "atan", "asin", "log")


class Zero(NamedTuple):
    """A zero is a value of one variable at which a denominator vanishes."""

    variable: Node
    place: Node  # in terms of the other variables
    order: int


def with_limits(formula: Node, parameters: Mapping[str, float], changing: Collection[str] = ()) -> Node:
    """Return the same formula, but finite at its removable singularities. Most formulas come back as they are.

    Args:
        parameters: Their values. Any other name is a species.
        changing: The parameters that may take other values during a run.
    """
    if not any(map(_denominator, formula.walk())):
        return formula
    return _Limits(formula, parameters, changing).mended(formula)[0]


def _denominator(node: Node) -> Node | None:
    if node.op == "/" and node.args[1].op != "number":
        return node.args[1]
    if node.op == "^" and node.args[1].op == "number" and node.args[1].value < 0:
        return node.args[0]
    return None


def _may_cancel(node: Node) -> bool:
    return any(part.op == "-" or (part.op == "number" and part.value < 0) for part in node.walk())


def _order_of(growth: float) -> int:
    """Return the order of a zero, up to 3. At twice the distance from it, a denominator is 2^order times as large."""
    if growth > 2**2.5:
        return 3
    if growth > 2**1.5:
        return 2
    return 1


def _one_if_zero(value: float) -> float:
    return value if value else 1.0


class _Limits:
    def __init__(self, formula: Node, parameters: Mapping[str, float], changing: Collection[str]) -> None:
        self._parameters = parameters
        self._changing = changing
        self._ordinary_values: dict[int, float] = {}
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Node, int] = {}
        self._occurrences = Counter(map(self._key, formula.walk())) if formula.leaves("time") else Counter()

    def _key(self, node: Node) -> int:
        """Return a number that is the same for parts that are written alike."""
        if node not in self._known:
            form = node.op, node.value, *map(self._key, node.args)
            self._known[node] = self._numbers.setdefault(form, len(self._numbers))
        return self._known[node]

    def mended(self, node: Node) -> tuple[Node, list[Zero]]:
        """Mend each zero in the smallest part that has a limit there. Also return those that are still poles."""
        if not node.args or node.op == "table":
            return node, []
        parts = [self.mended(arg) for arg in node.args]
        if any(new is not old for (new, _), old in zip(parts, node.args, strict=True)):
            node = Node(node.op, *(new for new, _ in parts))
        if node.op not in (*_ARITHMETIC, "^"):
            return node, []
        poles = []
        for zero in [*(zero for _, found in parts for zero in found), *self._zeros_of(node)]:
            if not self._has_a_limit(node, zero):
                poles.append(zero)
            elif self._is_to_be_mended(node, zero) and not self._has_loose_bounds(node, zero):
                node = self._in_two_branches(node, zero)
        return node, poles

    def _is_to_be_mended(self, node: Node, zero: Zero) -> bool:
        if not self._still_vanishes(node, zero):
            return False
        if self._is_fixed(zero.variable):
            distance = abs(self._value(zero.variable) - self._value(zero.place))
            if distance >= self._offset(node, zero) or (distance and not self._scaled_slopes(node, zero)):
                return False
        if zero.variable.op == "name" and not self._scaled_slopes(node, zero) and not self._is_plain_zero(node, zero):
            return False
        return not self._is_a_coincidence(node, zero)

    def _is_plain_zero(self, node: Node, zero: Zero) -> bool:
        """Return True if it is safe to mend a formula that shows no scale, where an offset may be large in its units.

        The place must depend on no species, the formula must be NaN there, and no terms may cancel at a place of 0
        unless the variable is fixed.
        """
        if any(name not in self._parameters for name in zero.place.leaves("name")):
            return False
        if not self._value(zero.place) and _may_cancel(node) and not self._is_fixed(zero.variable):
            return False
        return math.isnan(self._at(node, zero, 0.0))

    def _scaled_slopes(self, node: Node, zero: Zero) -> list[float]:
        parts = self._linear_parts(node, zero.variable)
        return [abs(self._value(slope)) for slope, _, is_scaled in parts if is_scaled]

    def _variables(self, node: Node) -> dict[int, Node]:
        """Return the variables by their keys. Functions of the time come before the time that they are made of."""
        if node.op in _LEAVES:
            return {self._key(node): node}
        is_a_course = node.op not in _ARITHMETIC and self._occurrences[self._key(node)] > 1 and node.leaves("time")
        found = {self._key(node): node} if is_a_course else {}
        for arg in node.args:
            found |= self._variables(arg)
        return found

    def _is_fixed(self, variable: Node) -> bool:
        return variable.op == "name" and variable.value in self._parameters and variable.value not in self._changing

    def _is_species(self, variable: Node) -> bool:
        return variable.op == "name" and variable.value not in self._parameters

    def _zeros_of(self, quotient: Node) -> Iterator[Zero]:
        """Yield the zeros of its denominator that are the root of a linear part of it, or of the numerator."""
        denominator = _denominator(quotient)
        if denominator is None:
            return
        is_zero_now = abs(self._value(denominator)) < _NEARLY_ZERO
        for variable in self._variables(denominator).values():
            if self._is_fixed(variable) and not is_zero_now:
                continue
            seen = set()
            for slope, intercept, _ in self._linear_parts(quotient, variable):
                zero = Zero(variable, -intercept / slope, len(_OFFSETS))
                place = self._value(zero.place)
                if not math.isfinite(place) or place in seen or (self._is_species(variable) and place < 0):
                    continue
                seen.add(place)
                offset = self._offset(quotient, zero)
                if self._vanishes(denominator, zero, offset):
                    growth = self._at(denominator, zero, 2 * offset) / self._at(denominator, zero, offset)
                    yield zero._replace(order=_order_of(growth))

    def _vanishes(self, denominator: Node, zero: Zero, offset: float) -> bool:
        rest = abs(self._at(denominator, zero, 0.0))
        if rest and not self._value(zero.place):
            return False  # Rounding leaves nothing at 0, so this is a constant that is small in the user's units.
        return rest < _VANISHED * abs(self._at(denominator, zero, offset))

    def _still_vanishes(self, node: Node, zero: Zero) -> bool:
        """Return True if a denominator still vanishes there. Mending another zero may have mended this one too."""
        offset = self._offset(node, zero)
        return any(self._vanishes(part, zero, offset) for part in map(_denominator, node.walk()) if part)

    def _has_a_limit(self, node: Node, zero: Zero) -> bool:
        offset = self._offset(node, zero)
        near, farther = (abs(self._at(node, zero, distance)) for distance in (offset, 2 * offset))
        return near <= _GROWTH * farther < math.inf

    def _is_a_coincidence(self, node: Node, zero: Zero) -> bool:
        """Return True if the limit exists only at the present values of the other parameters.

        a / (a + b) has a limit in a while b is 0, and another in b. With b a little off, it is a pole.
        """
        if not self._is_fixed(zero.variable) and not self._is_species(zero.variable):
            return False
        names = [name for name in node.leaves("name") if name in self._parameters and name != zero.variable.value]
        nudged = {name: self._parameters[name] + _NUDGE * _one_if_zero(self._parameters[name]) for name in names}
        nearby = _Limits(node, {**self._parameters, **nudged}, self._changing)
        return not (nearby._still_vanishes(node, zero) and nearby._has_a_limit(node, zero))

    def _has_loose_bounds(self, node: Node, zero: Zero) -> bool:
        """Return True if terms that change with time would cancel to many digits.

        They would make every solver crawl, and an error is better.
        """
        if zero.variable.leaves("time"):
            return zero.order > 2
        differences = (part for part in node.walk() if part.op in ("+", "-") and part.leaves("time"))
        is_in_one = any(self._key(zero.variable) in map(self._key, part.walk()) for part in differences)
        return is_in_one and not zero.place.leaves("time")

    def _offset(self, node: Node, zero: Zero) -> float:
        """Return how far the branches keep from the zero, in the variable's units."""
        place = abs(self._value(zero.place))
        slopes = self._scaled_slopes(node, zero)
        if not place and not slopes and not zero.variable.leaves("time") and not _may_cancel(node):
            return _TINY_OFFSET
        steepest = max((slope for slope in slopes if 0 < slope < math.inf), default=1 / _one_if_zero(place))
        return max(_OFFSETS[zero.order - 1] / steepest, _ROUNDINGS * place)

    def _at(self, node: Node, zero: Zero, offset: float) -> float:
        """Return the node's value with the variable at this offset from the zero."""
        return self._value(self._replaced(node, zero.variable, tree.number(self._value(zero.place) + offset)))

    def _value(self, node: Node) -> float:
        """Evaluate the node, with every leaf but the parameters at some value that is nothing special."""

        def ordinary(leaf: Node) -> float:
            if leaf.op == "name" and leaf.value in self._parameters:
                return self._parameters[leaf.value]
            return self._ordinary_values.setdefault(self._key(leaf), math.sqrt(1.7 + len(self._ordinary_values)))

        for table in [part for part in node.walk() if part.op == "table"]:
            node = self._replaced(node, table, tree.number(ordinary(table)))
        return float(node.evaluate(ordinary))

    def _replaced(self, node: Node, variable: Node, new: Node, kept: Collection[str] = ("table",)) -> Node:
        """Return the node with `new` for the variable, except within the operations that are `kept`."""
        if self._key(node) == self._key(variable):
            return new
        if not node.args or node.op in kept:
            return node
        return Node(node.op, *(self._replaced(arg, variable, new, kept) for arg in node.args))

    def _in_two_branches(self, node: Node, zero: Zero) -> Node:
        variable = zero.variable
        place = zero.place
        offset = self._offset(node, zero)
        # Solvers find the moment of a switch from its comparison with the bare time.
        kept = ("table", *tree.COMPARISONS)
        below = self._replaced(node, variable, Node("min", variable, place - offset), kept)
        above = self._replaced(node, variable, Node("max", variable, place + offset), kept)
        return Node("if", Node("<", variable, place), below, above)

    def _linear_parts(self, node: Node, variable: Node, is_scaled: bool = False) -> Iterator[tuple[Node, Node, bool]]:
        """Yield the slope and the intercept of each largest part that is linear in a variable.

        The third value says whether that part has the scale 1.
        """
        key = self._key(variable)
        line = tree.as_line(node, lambda part: self._key(part) == key)
        if line is None and node.op != "table":
            for arg in node.args:
                yield from self._linear_parts(arg, variable, node.op in _SCALED_FUNCTIONS)
        elif line is not None and line[0] is not tree.ZERO:
            yield *line, is_scaled
