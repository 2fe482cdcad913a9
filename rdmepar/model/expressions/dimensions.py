"""The units of an expression, as far as they can be told."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from rdmepar import units
from rdmepar.errors import InputError, quote
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import Node
from rdmepar.units import Dimension

OfSpecies = Callable[[str], Dimension | None]
_LIKE_THEIR_PARTS = ("+", "-", "min", "max", "abs", "if")
_PRODUCTS = ("*", "/", "^", "sqrt")
_MEND = (
    "species are counts in a propensity and in an event, and concentrations in a law; in an event, write "
    "concentration(A) for that of A"
)


class KnownParameters(Protocol):
    """This is what is needed of a `Scope`, which itself asks for units."""

    parameters: dict[str, Any]  # each with its `dimension`
    variables: Mapping[str, Dimension | None]

    def constant(self, node: Node) -> float: ...


def as_counts(species: str) -> Dimension:
    return units.COUNT


class Dimensions:
    """With `follows_powers`, an exponent may be a parameter too."""

    def __init__(self, scope: KnownParameters, of_species: OfSpecies, follows_powers: bool = False) -> None:
        self._scope = scope
        self._of_species = of_species
        self._follows_powers = follows_powers

    def stated(self, node: Node) -> list[Dimension]:
        """Those of its parameters and quantities."""
        leaves = (leaf for leaf in node.walk() if leaf.dimension or self._is_parameter(leaf) or self._is_variable(leaf))
        return list(filter(None, map(self.of, leaves)))

    def of(self, node: Node) -> Dimension | None:
        """None where a bare number leaves the units open."""
        if self._is_variable(node):
            return self._scope.variables[node.value]
        if node.op == "name":
            is_parameter = self._is_parameter(node)
            return self._scope.parameters[node.value].dimension if is_parameter else self._of_species(node.value)
        if not node.args:
            return {"time": units.TIME, "position": units.LENGTH}.get(node.op, node.dimension)
        found = [self.of(arg) for arg in node.args]
        first = found[0]
        last = found[-1]
        if node.op == "table":
            return last
        if node.op in ("*", "/"):
            sign = 1 if node.op == "*" else -1
            are_known = all(known or self._is_factor(arg) for known, arg in zip(found, node.args, strict=True))
            if (first or last) and self.stated(node) and are_known:
                first = first or units.COUNT
                last = last or units.COUNT
            return first and last and first.times(last, sign)
        if node.op in ("^", "sqrt"):
            power = 0.5 if node.op == "sqrt" else self._power(node.args[1])
            return None if first is None or power is None else units.COUNT.times(first, power)
        if node.op in (*_LIKE_THEIR_PARTS, *tree.COMPARISONS):
            known = list(dict.fromkeys(filter(None, found[node.op == "if" :])))
            if len(known) > 1 and (not self._follows_powers or self.reads_species(node)):
                mend = "check its units" if any(one.is_electrical for one in known) else _MEND
                raise InputError(f"{quote(node)} mixes {known[0]} with {known[1]}; {mend}")
            if known and known[0].must_be_stated and any(map(self.is_bare, node.args[node.op == "if" :])):
                raise InputError(f"{quote(node)} mixes {known[0]} with a bare number; give that its unit too")
            return known[0] if known and node.op not in tree.COMPARISONS else None
        return None

    def is_bare(self, node: Node) -> bool:
        """Return True if nothing in it has a unit, and it is not plainly zero."""
        is_zero = node.op == "number" and (node.value == 0 or math.isnan(node.value))
        return not is_zero and not self.stated(node) and not self.reads_species(node)

    def reads_species(self, node: Node) -> bool:
        names = node.leaves("name")
        return any(name not in self._scope.parameters and name not in self._scope.variables for name in names)

    def _is_variable(self, node: Node) -> bool:
        return node.op == "name" and node.value in self._scope.variables

    def _is_parameter(self, node: Node) -> bool:
        return node.op == "name" and node.value in self._scope.parameters

    def _power(self, exponent: Node) -> float | None:
        is_constant = all(part.args or part.op == "number" or self._is_parameter(part) for part in exponent.walk())
        is_known = exponent.op == "number" or (self._follows_powers and is_constant)
        return self._scope.constant(exponent) if is_known else None

    def _is_factor(self, node: Node) -> bool:
        """Whether a part with open units may be taken for a plain number."""
        return node.op not in (*_LIKE_THEIR_PARTS, *_PRODUCTS) or not (self.stated(node) or self.reads_species(node))


def check_counts(scope: KnownParameters, node: Node, is_whole_formula: bool = False) -> None:
    """Refuse a formula on counts that was plainly written for concentrations, such as `A / km > 1`.

    Comparisons and functions take plain numbers, and so may the formula itself with `is_whole_formula`.
    """
    counts = Dimensions(scope, as_counts, follows_powers=True)
    if not any(dimension.length for dimension in counts.stated(node)):
        return
    counts.of(node)
    suspects = [node] * is_whole_formula
    for part in node.walk():
        is_function = part.op not in (*_LIKE_THEIR_PARTS, *_PRODUCTS)
        if is_function and not (part.op in tree.COMPARISONS and all(map(counts.of, part.args))):
            suspects += part.args
    for part in filter(counts.reads_species, suspects):
        length = (counts.of(part) or units.COUNT).length
        stated = counts.stated(part)
        has_level = any(one.length < 0 for one in stated)
        has_binding_constant = any(one.length > 0 > one.time for one in stated)
        is_level_over_count = length < 0 and has_level and _is_plain_on_concentrations(scope, part)
        if is_level_over_count or (length > 0 and (has_level or has_binding_constant)):
            raise InputError(f"{quote(part)} mixes counts with concentrations; {_MEND}")


def _is_plain_on_concentrations(scope: KnownParameters, node: Node) -> bool:
    try:
        found = Dimensions(scope, lambda species: Dimension(-3), follows_powers=True).of(node)
    except InputError:
        return False
    return found is not None and found.length == 0
