"""Expressions as trees of a few primitive operations, and their values in numpy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError


def _gamma(x: Any) -> Any:
    from scipy.special import gamma

    return gamma(x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "if": lambda condition, a, b: np.where(condition != 0, a, b),
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "atan": np.arctan,
    "gamma": _gamma,
    "table": lambda time, course: course(time),
}
COMPARISONS = ("<", "<=", "==")
_SMALL_POWERS = range(1, 9)  # Up to here, products are faster than a power.
_SMALL_BASE = 10  # operations; a larger base would make too large a tree


class Node:
    """An operation on `args`, or a leaf: a "number", a "name", the "time", or what a later stage binds a name to."""

    __slots__ = ("args", "depth", "dimension", "op", "size", "value")

    def __init__(self, op: str, *args: "Node", value: Any = None, dimension: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.dimension = dimension  # of a number that was written with a unit
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self.size: int = 1 + sum(arg.size for arg in args)
        if self.depth > limits.EXPRESSION_DEPTH or self.size > limits.EXPRESSION_NODES:
            raise InputError(
                f"the expression is over the limit of {limits.EXPRESSION_DEPTH} levels or "
                f"{limits.EXPRESSION_NODES:,} operations; simplify it"
            )

    def __add__(self, other: "Node | float") -> "Node":
        return Node("+", self, as_node(other))

    def __sub__(self, other: "Node | float") -> "Node":
        return Node("-", self, as_node(other))

    def __mul__(self, other: "Node | float") -> "Node":
        return Node("*", self, as_node(other))

    def __truediv__(self, other: "Node | float") -> "Node":
        return Node("/", self, as_node(other))

    def __pow__(self, other: "Node | float") -> "Node":
        return Node("^", self, as_node(other))

    def __neg__(self) -> "Node":
        return number(-self.value, self.dimension) if self.op == "number" else number(0) - self

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += node.args

    def leaves(self, op: str) -> list[Any]:
        """The distinct values of the leaves of one kind."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == op))

    @property
    def is_spatial(self) -> bool:
        """Whether it reads x, y, z or a field."""
        return any(node.op in ("position", "profile") for node in self.walk())

    def replace(self, leaf_to: Callable[["Node"], "Node"]) -> "Node":
        return Node(self.op, *(arg.replace(leaf_to) for arg in self.args)) if self.args else leaf_to(self)

    def substitute(self, names: Mapping[str, "Node"]) -> "Node":
        return self.replace(lambda leaf: names.get(leaf.value, leaf) if leaf.op == "name" else leaf)

    def evaluate(self, leaf_value: Callable[["Node"], Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._evaluate(leaf_value)

    def _evaluate(self, leaf_value: Callable[["Node"], Any]) -> Any:
        if self.args:
            return OPERATIONS[self.op](*(arg._evaluate(leaf_value) for arg in self.args))
        return self.value if self.op in ("number", "course") else leaf_value(self)

    def __repr__(self) -> str:
        if self.op in ("table", "position"):
            return repr(self.args[1]) if self.args else "xyz"[self.value]
        if not self.args:
            return "t" if self.op == "time" else str(self.value).removesuffix(".0" if self.op == "number" else "")
        if self.op.isalpha():
            return f"{self.op}({', '.join(map(repr, self.args))})"
        return f"({self.args[0]!r} {self.op} {self.args[1]!r})"


def number(value: float, dimension: Any = None) -> Node:
    return Node("number", value=float(value), dimension=dimension)


def name(text: str) -> Node:
    return Node("name", value=text)


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


def fold(op: str, terms: Sequence[Node]) -> Node:
    """An associative operation over many terms, as a shallow tree."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) - 1 if len(terms) <= 8 else len(terms) // 2
    return Node(op, fold(op, terms[:middle]), fold(op, terms[middle:]))


def as_line(node: Node, is_variable: Callable[[Node], bool]) -> tuple[Node, Node] | None:
    """The slope and the intercept, if it is linear in a variable. The slope is ZERO itself if it does not read it."""
    if is_variable(node):
        return ONE, ZERO
    if not any(map(is_variable, node.walk())):
        return ZERO, node
    if node.op not in ("+", "-", "*", "/"):
        return None
    left, right = (as_line(arg, is_variable) for arg in node.args)
    if left is None or right is None:
        return None
    intercept = Node(node.op, left[1], right[1])
    if node.op in ("+", "-"):
        return Node(node.op, left[0], right[0]), intercept
    if right[0] is ZERO:
        return Node(node.op, left[0], right[1]), intercept
    if node.op == "*" and left[0] is ZERO:
        return left[1] * right[0], intercept
    return None


def largest_parts(node: Node, is_wanted: Callable[[Node], bool]) -> list[Node]:
    """Return the parts that are wanted, but none that lies within another."""
    if is_wanted(node):
        return [node]
    return [part for arg in node.args for part in largest_parts(arg, is_wanted)]


def simplified(node: Node) -> Node:
    """Return the same with numbers worked out, factors of 1 left out, and small whole powers as products."""
    if not node.args:
        return node
    args = [simplified(arg) for arg in node.args]
    values = [arg.value if arg.op == "number" else None for arg in args]
    if None not in values:
        return number(Node(node.op, *args).evaluate(lambda leaf: None))
    if node.op == "*" and 1 in values:
        return args[1 - values.index(1)]
    if node.op == "^" and values[1] in _SMALL_POWERS and args[0].size <= _SMALL_BASE:
        return fold("*", [args[0]] * int(args[1].value))
    return Node(node.op, *args)


def truth(node: Node) -> Node:
    """1 where it is not zero, and otherwise 0."""
    return node if node.op in COMPARISONS else Node("if", node, number(1), number(0))


def guarded(node: Node) -> Node:
    """`(t > 5) * f(t)` is zero until then, even where f is infinite or no number."""
    if node.op not in ("*", "/"):
        return Node(node.op, *map(guarded, node.args)) if node.args else node
    guards: list[Node] = []
    below = {
        repr(leaf) for part in node.walk() if part.op == "/" for leaf in part.args[1].walk() if leaf.op in COMPARISONS
    }

    def product(part: Node, is_above: bool) -> Node:
        if part.op in ("*", "/"):
            return Node(part.op, product(part.args[0], is_above), product(part.args[1], is_above and part.op == "*"))
        if is_above and _is_switch(part) and not _is_a_stepped_level(part, below):
            guards.append(part)
        return guarded(part)

    whole = product(node, True)
    return Node("if", fold("*", guards), whole, number(0)) if guards and not _is_switch(node) else whole


def _is_a_stepped_level(node: Node, below: set[str]) -> bool:
    """A voltage step such as `25 * (t > 1) - 25`, that a denominator reads too: its zero may be that of a 0/0."""
    has_levels = any(arg.op == "number" and arg.value not in (0, 1) for arg in node.args)
    return has_levels and node.op not in COMPARISONS and any(repr(part) in below for part in node.walk() if below)


def _is_switch(node: Node) -> bool:
    """Whether it is made of comparisons, and of no more than numbers beside them."""
    if node.op in COMPARISONS:
        return True
    parts = [arg for arg in node.args if arg.op != "number"]
    return node.op in ("+", "-", "*", "min", "max", "if") and bool(parts) and all(map(_is_switch, parts))


TIME = Node("time")
ZERO = number(0)
ONE = number(1)
