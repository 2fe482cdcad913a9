"""What each SBML identifier stands for, at the start and during a run, in the file's own units."""

import math
from typing import Any

from rdmepar.errors import InputError, located
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import Node, number
from rdmepar.model.io.sbml.mathml import Translator
from rdmepar.model.io.sbml.scales import Scales, dimension_of


class Symbols:
    def __init__(self, model: Any, scales: Scales, unstated_sizes: dict[str, float]) -> None:
        self.translate = Translator(model)
        self._model = model
        self._scales = scales
        self._unstated = unstated_sizes
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.rules = {rule.getVariable(): rule for rule in model.getListOfRules() if rule.isSetMath()}
        assignments = model.getListOfInitialAssignments()
        self._assignments = {assignment.getSymbol(): assignment for assignment in assignments if assignment.isSetMath()}
        self.assigned_by_events = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
            if assignment.isSetMath()
        }
        self.parameters = {parameter.getId(): parameter for parameter in model.getListOfParameters()}
        self._references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        self._locals: dict[tuple[str, str], str] = {}
        for reaction in model.getListOfReactions():
            for parameter in reaction.getKineticLaw().getListOfParameters():
                self._add_local(reaction.getId(), parameter)
        self._starts: dict[str, Node | None] = {}
        self._expanded: dict[str, Node | None] = {}
        for name in (*self.rules, *self.assigned_by_events):
            if (
                name not in self.parameters
                and name not in self.species
                and (name in self.assigned_by_events or not self._is_fixed(name))
            ):
                raise InputError(
                    f"the size or stoichiometry {name!r} changes in time, which cannot be simulated exactly"
                )

    def _is_fixed(self, name: str) -> bool:
        formula = self.expand(self.translate(self.rules[name].getMath()))
        varying = (*self.species, *self.assigned_by_events)
        return not formula.leaves("time") and not any(other in varying for other in formula.leaves("name"))

    def is_plain_parameter(self, name: str) -> bool:
        """Whether it stays a parameter of the imported model."""
        return name in self.parameters and name not in self.rules

    def is_concentration(self, name: str) -> bool:
        species = self.species[name]
        return not species.getHasOnlySubstanceUnits() and dimension_of(self.compartment(name)) > 0

    def compartment(self, species: str) -> Any:
        found = self._model.getCompartment(self.species[species].getCompartment())
        if found is None:
            raise InputError(f"the compartment of species {species!r} is not declared")
        return found

    def molecules_per_unit(self, name: str) -> float:
        """How many molecules make the species' identifier equal to 1."""
        size = self.value(self.compartment(name).getId()) if self.is_concentration(name) else 1
        return self._scales.substance(self.species[name]) * size

    def expand(self, formula: Node) -> Node:
        """Leave only species, plain parameters and the time."""
        return formula.replace(lambda leaf: self._expansion(leaf.value) if leaf.op == "name" else leaf)

    def law(self, reaction: Any) -> Node:
        law = reaction.getKineticLaw()
        local = {p.getId(): tree.name(self._locals[reaction.getId(), p.getId()]) for p in law.getListOfParameters()}
        return self.translate(law.getMath(), local)

    def _add_local(self, reaction: str, parameter: Any) -> None:
        """Local parameters become global ones, so that they too can be set."""
        name = f"{reaction}_{parameter.getId()}"
        taken = self.species, self.parameters, self._references
        while any(name in ids for ids in taken) or self._model.getCompartment(name) or self._model.getReaction(name):
            name += "_"
        self.parameters[name] = parameter
        self._locals[reaction, parameter.getId()] = name

    def _expansion(self, name: str) -> Node:
        if name not in self.rules and (name in self.species or name in self.parameters):
            return tree.name(name)
        if name in self.rules:
            return self._once(self._expanded, name, lambda: self.expand(self.translate(self.rules[name].getMath())))
        if reaction := self._model.getReaction(name):
            return self._once(self._expanded, name, lambda: self.expand(self.law(reaction)))
        return number(self.value(name))

    def start(self, name: str) -> Node:
        """The value at time zero, in terms of the plain parameters."""
        return self._once(self._starts, name, lambda: self._start(name))

    def value(self, name: str) -> float:
        return self.at_start(self.start(name))

    def sources(self, name: str) -> set[str]:
        """The parameters that the value at time zero follows from."""
        return {found for leaf in self.start(name).leaves("name") for found in (leaf, *self.sources(leaf))}

    def sizes_and_stoichiometries(self) -> list[str]:
        return [
            name
            for name in (*self._assignments, *self.rules)
            if name not in self.parameters and name not in self.species
        ]

    def at_start(self, formula: Node) -> float:
        return float(formula.evaluate(lambda leaf: self.value(leaf.value) if leaf.op == "name" else 0.0))

    def _start(self, name: str) -> Node:
        def at_zero(leaf: Node) -> Node:
            if leaf.op != "name":
                return number(0) if leaf.op == "time" else leaf
            return leaf if self.is_plain_parameter(leaf.value) else self.start(leaf.value)

        if source := self.rules.get(name) or self._assignments.get(name):
            with located(f"the formula for {name!r}"):
                return self.translate(source.getMath()).replace(at_zero)
        if reaction := self._model.getReaction(name):
            return self.law(reaction).replace(at_zero)
        value = self._stated(name)
        if math.isnan(value):
            raise InputError(f"{name!r} has no initial value; give it one")
        return number(value)

    def _stated(self, name: str) -> float:
        if name in self.parameters:
            return self.parameters[name].getValue() if self.parameters[name].isSetValue() else math.nan
        if species := self.species.get(name):
            compartment = self.compartment(name).getId()
            wants_concentration = self.is_concentration(name)
            if species.isSetInitialConcentration():
                return species.getInitialConcentration() * (1 if wants_concentration else self.value(compartment))
            amount = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
            return amount / (self.value(compartment) if wants_concentration else 1)
        if compartment := self._model.getCompartment(name):
            size = compartment.getSize() if compartment.isSetSize() else self._unstated.get(name, 1.0)
            if not size > 0:
                raise InputError(f"compartment {name!r} has size {size:g}; it must be above zero")
            return size
        if name in self._references:
            return self._references[name].getStoichiometry()
        raise InputError(f"a formula uses {name!r}, which is not declared")

    @staticmethod
    def _once(known: dict[str, Node | None], name: str, make: Any) -> Node:
        if name not in known:
            known[name] = None
            known[name] = make()
        found = known[name]
        if found is None:
            raise InputError(f"{name!r} is defined in terms of itself")
        return found
