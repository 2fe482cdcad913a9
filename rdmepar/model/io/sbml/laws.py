"""The shape of a kinetic law: its two directions, and whether it is mass action."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import ONE, Node

Parts = tuple[list[Node], list[Node]]


def _has_sign(node: Node) -> bool:
    return node.op != "exp" and (
        node.op == "-" or (node.op == "number" and node.value < 0) or any(map(_has_sign, node.args))
    )


def _signed_terms(node: Node, species: Collection[str]) -> Parts | None:
    """The law as what is added and what is taken away. None if a difference sits where it cannot be lifted out."""
    if node.op == "number":
        return ([], []) if node.value == 0 else ([node], []) if node.value > 0 else ([], [-node])
    constant, orders = mass_action(node, species, species) or (None, {})
    is_falling_power = max(orders.values(), default=0) > 1 and constant and not _has_sign(constant)
    if not _has_sign(node) or is_falling_power:
        return [node], []
    if node.op == "/" and not (_has_sign(node.args[1]) and _reads(node.args[1], species, within="-")):
        above = _signed_terms(node.args[0], species)
        return above and ([term / node.args[1] for term in above[0]], [term / node.args[1] for term in above[1]])
    if node.op not in ("+", "-", "*"):
        return None if _reads(node, species, within="-") else ([node], [])
    left, right = (_signed_terms(arg, species) for arg in node.args)
    if left is None or right is None:
        return None
    if node.op == "*":
        return _products(left[0], right[0]) + _products(left[1], right[1]), _products(left[0], right[1]) + _products(
            left[1], right[0]
        )
    if node.op == "-" and right[0] and left[0] and not _reads(node, species):
        return [node], []  # a difference of constants is a constant
    return (left[0] + right[0], left[1] + right[1]) if node.op == "+" else (left[0] + right[1], left[1] + right[0])


def _products(left: list[Node], right: list[Node]) -> list[Node]:
    return [tree.fold("+", left) * tree.fold("+", right)] if left and right else []


def _reads(node: Node, species: Collection[str], within: str | None = None) -> bool:
    parts = [node] if within is None else [part for part in node.walk() if part.op == within]
    return any(name in species for part in parts for name in part.leaves("name"))


def split(law: Node, species: Collection[str]) -> tuple[Node, Node | None] | None:
    """The forward and the backward rate of a reversible reaction; None if they cannot be told apart."""
    parts = _signed_terms(law, species)
    if parts is None or not parts[0]:
        return None
    return tree.fold("+", parts[0]), tree.fold("+", parts[1]) if parts[1] else None


def may_be_negative(law: Node, species: Collection[str], parameters: Mapping[str, float]) -> bool:
    """As far as its form and the present values of its parameters tell."""
    constant, orders = mass_action(law, species, species) or (None, {})

    def has_sign(node: Node) -> bool:
        if all(part.args or part.op == "number" or part.value in parameters for part in node.walk()):
            return bool(node.evaluate(lambda leaf: parameters[leaf.value]) < 0)
        if node.op in ("exp", "abs", "sqrt", *tree.COMPARISONS) or (node.op == "^" and node.args[1].value == 2):
            return False
        parts = node.args[1:] if node.op == "if" else node.args[:1] if node.op == "^" else node.args
        return node.op in ("-", "log", "sin", "cos") or (all if node.op == "max" else any)(map(has_sign, parts))

    return has_sign(constant if constant and orders else law)


def _falling_factor(node: Node, species: Collection[str]) -> tuple[str, int] | None:
    """(species, j) for the factor `species - j`."""
    if node.op == "name" and node.value in species:
        return node.value, 0
    if node.op == "-" and node.args[0].op == "name" and node.args[0].value in species and node.args[1].op == "number":
        return (node.args[0].value, int(node.args[1].value)) if node.args[1].value in range(1, 20) else None
    return None


def mass_action(law: Node, species: Collection[str], counted: Collection[str]) -> tuple[Node, dict[str, int]] | None:
    """The constant and the orders, if the law is a product of powers, or of falling powers of `counted` species."""
    constant = ONE
    offsets = defaultdict(list)
    waiting = [law]
    while waiting:
        node = waiting.pop()
        if not _reads(node, species):
            constant = node if constant is ONE else constant * node
        elif factor := _falling_factor(node, counted if node.args else species):
            offsets[factor[0]].append(factor[1])
        elif node.op == "*":
            waiting += node.args
        elif node.op == "/" and not _reads(node.args[1], species):
            waiting += [node.args[0], ONE / node.args[1]]
        elif node.op == "^" and node.args[1].op == "number" and node.args[1].value in range(1, 5):
            waiting += [node.args[0]] * int(node.args[1].value)
        else:
            return None
    if any(any(taken) and sorted(taken) != list(range(len(taken))) for taken in offsets.values()):
        return None
    return constant, {name: len(taken) for name, taken in offsets.items()}
