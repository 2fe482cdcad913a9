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
        stated = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.rules = {rule.getVariable(): rule for rule in stated if rule.isAssignment()}
        self.rate_rules = {rule.getVariable(): rule for rule in stated if rule.isRate()}
        assignments = model.getListOfInitialAssignments()
        self._assignments = {assignment.getSymbol(): assignment for assignment in assignments if assignment.isSetMath()}
        self.assigned_by_events = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
            if assignment.isSetMath()
        }
        self.changing = self.assigned_by_events | self.rate_rules.keys()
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

    def is_fixed(self, formula: Node) -> bool:
        """Return True if an expanded formula keeps its value throughout a run."""
        names = formula.leaves("name")
        return not formula.leaves("time") and not any(name in self.species or name in self.changing for name in names)

    def varies(self, name: str) -> bool:
        """Return True if the size of this compartment may change in a run."""
        return name in self.changing or (name in self.rules and not self._follows_constants(name, set()))

    def _follows_constants(self, name: str, seen: set[str]) -> bool:
        """This does not expand the formula, since the expansion of a species asks whether its compartment varies."""
        if name in seen:
            return True
        seen.add(name)
        if name in self.rules:
            formula = self.translate(self.rules[name].getMath())
        elif reaction := self._model.getReaction(name):
            formula = self.law(reaction)
        else:
            return name not in self.species and name not in self.changing
        return not formula.leaves("time") and all(self._follows_constants(one, seen) for one in formula.leaves("name"))

    def is_diluted(self, species: str) -> bool:
        """Return True if its identifier is a concentration, in a compartment whose size varies."""
        return self.is_concentration(species) and self.varies(self.compartment(species).getId())

    def swelling(self, species: str) -> Node:
        """Return the size of its compartment, over that at the start."""
        compartment = self.compartment(species).getId()
        return self._expansion(compartment) / self.value(compartment)

    def undiluted(self, name: str, value: Node) -> Node:
        """Turn a value of this identifier into that of the leaf which `expand` leaves for it."""
        return value * self.swelling(name) if name in self.species and self.is_diluted(name) else value

    def rate_of(self, name: str) -> Node:
        """Return the rate that a rate rule gives the leaf of this identifier, expanded."""
        rate = self.expand(self.translate(self.rate_rules[name].getMath()))
        if name not in self.species or not self.is_diluted(name):
            return rate
        compartment = self.compartment(name).getId()
        if compartment in self.rules:
            raise InputError(
                f"it is for a concentration in compartment {compartment!r}, whose size follows an assignment rule; "
                "give that a rate rule, or the species hasOnlySubstanceUnits"
            )
        rate = self.undiluted(name, rate)
        if compartment in self.rate_rules:  # An amount is a concentration times a size, so the product rule applies.
            rate = rate + tree.name(name) * self.rate_of(compartment) / tree.name(compartment)
        return rate

    def stoichiometry(self, reference: Any) -> Node:
        """Return it expanded."""
        if reference.isSetStoichiometryMath():
            amount = self.expand(self.translate(reference.getStoichiometryMath().getMath()))
        elif reference.isSetId():
            amount = self._expansion(reference.getId())
        elif math.isnan(reference.getStoichiometry()):
            raise InputError(f"the stoichiometry of {reference.getSpecies()!r} is not stated; give it one")
        else:
            amount = number(reference.getStoichiometry())
        return amount if reference.getDenominator() == 1 else amount / reference.getDenominator()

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
        """Leave only species, plain parameters, what rate rules and events change, and the time.

        A species that is left stands for its amount, or for that over the size of its compartment at the start.
        """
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
        if name in self.species and name not in self.rules and self.is_diluted(name):
            return self._once(self._expanded, name, lambda: tree.name(name) / self.swelling(name))
        if name not in self.rules and (name in self.species or name in self.parameters or name in self.changing):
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

    def changing_sizes_and_stoichiometries(self) -> list[str]:
        """Those that rate rules or events change. They become parameters."""
        return sorted(self.changing - self.parameters.keys() - self.species.keys())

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
