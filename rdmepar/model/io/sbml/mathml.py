"""libsbml's formulas as our expression trees."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from rdmepar.errors import InputError
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.functions import FUNCTIONS, call, compare
from rdmepar.model.expressions.tree import ONE, ZERO, Node, number
from rdmepar.units import AVOGADRO

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1,
    libsbml.AST_CONSTANT_FALSE: 0,
    libsbml.AST_NAME_AVOGADRO: AVOGADRO,  # as in our mole; SBML's older value is 2e-7 of it larger
}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RENAMED = {"ceiling": "ceil", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "power": "pow"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_OF_NOTHING = {"and": ONE, "or": ZERO, "xor": ZERO}


def _truncate(x: Node) -> Node:
    return call("if", Node("<", x, ZERO), call("ceil", x), call("floor", x))


def _arcsinh(x: Node) -> Node:
    size = call("log", call("abs", x) + call("sqrt", x * x + 1))  # the sum would cancel for x below zero
    return call("if", Node("<", x, ZERO), -size, size)


_DERIVED: dict[str, Callable[..., Node]] = {
    "log": lambda base, x: call("log", x) / call("log", base),
    "root": lambda degree, x: call("sqrt", x) if degree.value == 2 else x ** (ONE / degree),
    "quotient": lambda a, b: _truncate(a / b),
    "rem": lambda a, b: a - b * _truncate(a / b),
    "implies": lambda a, b: call("or", call("not", a), b),
    "arcsinh": _arcsinh,
    "arccosh": lambda x: call("log", x + call("sqrt", x * x - 1)),
    "arctanh": lambda x: call("log", (ONE + x) / (ONE - x)) / 2,
}


class Translator:
    """Names stay as the file has them; function definitions are written out."""

    def __init__(self, model: Any) -> None:
        self._definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Node | None] = {}

    def __call__(self, formula: Any, names: Mapping[str, Node] | None = None) -> Node:
        if formula is None:
            raise InputError("its formula is missing")
        if not formula.isWellFormedASTNode():
            raise InputError("an operator in its formula has the wrong number of arguments")
        return self._translate(formula).substitute(names or {})

    def _translate(self, node: Any) -> Node:
        kind = node.getType()
        if kind in _CONSTANTS or node.isNumber():
            return number(_CONSTANTS.get(kind, node.getValue()))
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return tree.TIME if kind == libsbml.AST_NAME_TIME else tree.name(node.getName())
        if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
            terms = [self._translate(term) for term in _operands(node)]
            return tree.fold(node.getCharacter(), terms) if terms else number(kind == libsbml.AST_TIMES)
        args = [self._translate(node.getChild(i)) for i in range(node.getNumChildren())]
        if node.isOperator():
            return -args[0] if len(args) == 1 else Node(node.getCharacter(), *args)
        if kind == libsbml.AST_FUNCTION:
            return self._expand(node.getName(), args)
        special = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
        return _built_in(special.get(kind) or node.getName(), args)

    def _expand(self, name: str, args: list[Node]) -> Node:
        definition = self._definitions.get(name)
        if definition is None or definition.getNumArguments() != len(args):
            raise InputError(f"there is no function {name!r} of {len(args)} arguments")
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self(definition.getBody())
        body = self._bodies[name]
        if body is None:
            raise InputError(f"the function {name!r} calls itself")
        return body.substitute({definition.getArgument(i).getName(): arg for i, arg in enumerate(args)})


def _operands(node: Any) -> list[Any]:
    """libsbml turns a long sum or product into a chain of pairs."""
    found = []
    waiting = [node]
    while waiting:
        part = waiting.pop()
        if part.getType() == node.getType():
            waiting += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            found.append(part)
    return found


def _built_in(name: str, args: list[Node]) -> Node:
    if name in _RELATIONS:
        return tree.fold("min", [compare(_RELATIONS[name], a, b) for a, b in itertools.pairwise(args)] or [ONE])
    if name in ("log", "root") and len(args) == 1:
        args = [number(10 if name == "log" else 2), *args]
    if name in _OF_NOTHING and not args:
        return _OF_NOTHING[name]
    if name.startswith("arc") and name[3:] in _RECIPROCALS:
        return _built_in(f"arc{_RECIPROCALS[name[3:]]}", [ONE / arg for arg in args])
    if name in _DERIVED:
        return _DERIVED[name](*args)
    if name in _RECIPROCALS:
        return ONE / call(_RECIPROCALS[name], *args)
    if _RENAMED.get(name, name) not in FUNCTIONS:
        raise InputError(f"the function {name!r} cannot be simulated exactly; rewrite the model without it")
    return call(_RENAMED.get(name, name), *args)
