"""Giving each parameter its place in the state, so that one system runs any values of them."""

from collections.abc import Iterable

import numpy as np

from rdmepar.model.expressions import tree
from rdmepar.model.expressions.singularities import with_limits
from rdmepar.model.expressions.tree import Node
from rdmepar.model.model import Model
from rdmepar.system.state import CONSTANT, COUNT, PARAMETER, STANDARD_BLOCKS, State
from rdmepar.system.system import Declared


class Parameters:
    """Turns the names of parameters into leaves that read the state. Variables, and parameters with a rate, stay names.

    Args:
        carried: Parameters to treat as those that events change, though no event of this model does.
    """

    def __init__(self, model: Model, carried: Iterable[str]) -> None:
        self._scope = model.scope
        targets = [action.target for event in model.events for action in event.actions if action.region is None]
        self.changed_by_events = list(
            dict.fromkeys(name for name in [*targets, *carried] if name not in model.variables)
        )
        self._constants: list[str] = []
        self._followers: set[str] = set()  # the ones that vary, and have no entry in these blocks
        self._built_in = {*self._scope.evaluated, *self._scope.folded}
        self._leaves: dict[str, Node] = {}
        self._varying = set(model.variables)  # and those that events change, and those that follow from either
        self._start = self._scope.values | {name: float(one.values.max()) for name, one in model.variables.items()}
        for name, value in self._scope.parameters.items():
            if name in model.variables:  # It stays a name, as what it stands for depends on where it is read.
                self._followers.add(name)
            elif name in self.changed_by_events:
                self._leaves[name] = Node(PARAMETER, value=self.changed_by_events.index(name))
                self._varying.add(name)
            elif self.varies(value.node):
                self._leaves[name] = self.bind(self.with_limits(value.node))
                self._followers.add(name)
                self._varying.add(name)
            else:
                self._leaves[name] = Node(CONSTANT, value=len(self._constants))
                self._constants.append(name)

    def varies(self, formula: Node) -> bool:
        """Return True if a formula, still in names, reads a parameter that may change within a run."""
        return not self._varying.isdisjoint(formula.leaves("name"))

    def with_limits(self, formula: Node) -> Node:
        """Return a formula, still in names, that is finite where this one is 0/0."""
        names = formula.leaves("name")
        mended = with_limits(formula, self._start, [name for name in names if name in self._varying])
        if mended.size != formula.size:  # The place of the 0/0 was found from the present values.
            self._built_in.update(names)
        return mended

    def bind(self, formula: Node) -> Node:
        """Return the formula with each parameter read from the state, or as a number where that is much faster."""
        bound = formula.substitute(self._leaves)
        if formula.is_spatial:  # Its parts that read only the place become arrays.
            return bound.replace(self._as_number)
        return self._with_plain_squares(bound)

    def _as_number(self, leaf: Node) -> Node:
        if leaf.op != CONSTANT:
            return leaf
        name = self._constants[leaf.value]
        self._built_in.add(name)
        return tree.number(self._scope.values[name])

    def _with_plain_squares(self, node: Node) -> Node:
        """Write an exponent of 2 as a number, since the program then multiplies, which is ten times as fast."""
        if not any(part.op == "^" for part in node.walk()):
            return node
        args = [self._with_plain_squares(arg) for arg in node.args]
        if node.op == "^" and args[1].op == CONSTANT and self._scope.values[self._constants[args[1].value]] == 2:
            args[1] = self._as_number(args[1])
        return Node(node.op, *args)

    def blank_state(self, subvolumes: int, pools: int) -> State:
        """Return the state with the declared values of the parameters, and no molecules."""
        values = self._scope.values
        arrays = {
            COUNT: np.broadcast_to(0.0, (subvolumes, pools)),
            PARAMETER: np.array([values[name] for name in self.changed_by_events], float),
            CONSTANT: np.array([values[name] for name in self._constants], float),
        }
        return State(STANDARD_BLOCKS, arrays)

    def declared(self) -> Declared:
        """Describe the parameters that are in the state. Call this last, when all formulas have been bound."""
        leaves = {name: self._leaves[name] for name in self._scope.parameters if name not in self._followers}
        self._built_in.update(self._scope.variables)
        formulas = {}
        for name in leaves:
            formula = self._scope.parameters[name].node
            if formula.leaves("name"):
                formulas[name] = self._in_stored_names(self.with_limits(formula))
        # What a parameter follows from is built in wherever that parameter is.
        for name, value in reversed(self._scope.parameters.items()):
            if name in self._built_in:
                self._built_in.update(value.node.leaves("name"))
        return Declared(leaves, formulas, frozenset(self._built_in))

    def _in_stored_names(self, formula: Node) -> Node:
        """Write out the parameters that have no place in the state."""
        followers = self._followers.intersection(formula.leaves("name"))
        return formula.substitute(
            {name: self._in_stored_names(self._scope.parameters[name].node) for name in followers}
        )
