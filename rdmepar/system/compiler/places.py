"""The parts of a formula that read only the place. They are worked out once, as arrays over the subvolumes."""

from collections.abc import Iterable

import numpy as np

from rdmepar.model.expressions import tree
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.tree import Node


def reads_only_the_place(node: Node) -> bool:
    leaves = (part for part in node.walk() if not part.args)
    return node.is_spatial and all(leaf.op in ("number", "position", "profile") for leaf in leaves)


def separated(formula: Node, scope: Scope, used: np.ndarray) -> tuple[np.ndarray, Node]:
    """Return the product of the factors that read only the place, and the rest of the formula.

    A factor is taken out only if it is finite and not negative in the subvolumes `used`.
    """
    profile = np.ones(len(scope.points))

    def without_them(node: Node, power: int) -> Node:
        if reads_only_the_place(node):
            with np.errstate(all="ignore"):
                values = scope.at_vertices(node) ** power
            if np.all((values[used] >= 0) & (values[used] < np.inf)):
                profile[:] *= np.where(np.isfinite(values), values, 0)
                return tree.number(1)
        if node.op not in ("*", "/"):
            return node
        left = without_them(node.args[0], power)
        right = without_them(node.args[1], power if node.op == "*" else -power)
        return Node(node.op, left, right)

    if not formula.is_spatial:
        return profile, formula
    return profile, without_them(formula, 1)


def as_columns(columns: Iterable[np.ndarray], subvolumes: int) -> np.ndarray:
    """Return (subvolumes, columns), even if there are none."""
    return np.ascontiguousarray(np.array(list(columns), float).reshape(-1, subvolumes).T)
