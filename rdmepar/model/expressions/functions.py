"""The functions that expressions may call, in terms of the primitive operations."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from rdmepar.errors import InputError, unknown
from rdmepar.model.expressions.tree import ZERO, Node, fold, number

_MANY = range(1, 10**6)
_LONGEST_CHAIN = 60  # of choices, each of which is a level of nesting


def _exp(x: Node) -> Node:
    return Node("exp", x)


def _not(x: Node) -> Node:
    return Node("==", x, ZERO)


def _truths(terms: Sequence[Node]) -> list[Node]:
    return [_not(_not(term)) for term in terms]


def _mod(x: Node, period: Node) -> Node:
    return x - period * Node("floor", x / period)


def _hill(x: Node, *rest: Node) -> Node:
    *height, half, exponent = rest
    share = x**exponent / (half**exponent + x**exponent)
    return height[0] * share if height else share


def _piecewise(*args: Node) -> Node:
    """value, condition, value, condition, ..., otherwise"""
    result = args[-1] if len(args) % 2 else number(math.nan)
    pieces = list(zip(args[::2], args[1::2], strict=False))
    while len(pieces) > _LONGEST_CHAIN:  # a run of pieces becomes one, which holds where any of them does
        runs = [pieces[start : start + 24] for start in range(0, len(pieces), 24)]
        pieces = [(_chain(run[:-1], run[-1][0]), fold("max", [Node("abs", c) for _, c in run])) for run in runs]
    return _chain(pieces, result)


def _chain(pieces: list[tuple[Node, Node]], otherwise: Node) -> Node:
    for value, condition in reversed(pieces):
        otherwise = Node("if", condition, value, otherwise)
    return otherwise


# name: (how many arguments, builder)
FUNCTIONS: dict[str, tuple[Sequence[int], Callable[..., Node]]] = {
    **{op: ([1], partial(Node, op)) for op in ("abs", "floor", "exp", "log", "sqrt", "sin", "cos", "tanh")},
    **{op: ([1], partial(Node, op)) for op in ("asin", "atan", "gamma")},
    "ln": ([1], partial(Node, "log")),
    "log10": ([1], lambda x: Node("log", x) / math.log(10)),
    "log2": ([1], lambda x: Node("log", x) / math.log(2)),
    "pow": ([2], partial(Node, "^")),
    "tan": ([1], lambda x: Node("sin", x) / Node("cos", x)),
    "acos": ([1], lambda x: number(math.pi / 2) - Node("asin", x)),
    "sinh": ([1], lambda x: (_exp(x) - _exp(-x)) / 2),
    "cosh": ([1], lambda x: (_exp(x) + _exp(-x)) / 2),
    "ceil": ([1], lambda x: -Node("floor", -x)),
    "round": ([1], lambda x: Node("floor", x + 0.5)),
    "mod": ([2], _mod),
    "factorial": ([1], lambda x: Node("gamma", x + 1)),
    "min": (_MANY, lambda *terms: fold("min", terms)),
    "max": (_MANY, lambda *terms: fold("max", terms)),
    "hill": ([3, 4], _hill),
    "if": ([3], partial(Node, "if")),
    "piecewise": (_MANY, _piecewise),
    "not": ([1], _not),
    "and": (_MANY, lambda *terms: fold("min", _truths(terms))),
    "or": (_MANY, lambda *terms: fold("max", _truths(terms))),
    "xor": (_MANY, lambda *terms: _mod(fold("+", _truths(terms)), number(2))),
}


def call(function: str, *args: Node) -> Node:
    if function not in FUNCTIONS:
        raise unknown("function", function, FUNCTIONS)
    counts, build = FUNCTIONS[function]
    if len(args) not in counts:
        wanted = "one or more" if counts is _MANY else " or ".join(map(str, counts))
        raise InputError(f"{function} takes {wanted} arguments, not {len(args)}; write decimals with a point")
    return build(*args)


def compare(symbol: str, left: Node, right: Node) -> Node:
    if symbol == "!=":
        return _not(Node("==", left, right))
    return Node(symbol.replace(">", "<"), right, left) if ">" in symbol else Node(symbol, left, right)
