"""From a libsbml model to ours."""

import math
import re
from collections.abc import Mapping
from typing import Any

from rdmepar import limits, units
from rdmepar.errors import InputError, located, quote, unknown, warn
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model import equation
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.tree import Node
from rdmepar.model.io.sbml import laws
from rdmepar.model.io.sbml.scales import Scales, dimension_of
from rdmepar.model.io.sbml.stoichiometry import stoichiometry_of
from rdmepar.model.io.sbml.symbols import Symbols
from rdmepar.model.model import Model


def _times(node: Node, factor: float) -> Node:
    return node if factor == 1 else node * factor


class Importer:
    def __init__(
        self, sbml: Any, mesh: Mesh | None, diffusion: Any, regions: Any, substance_unit: str | None, volume: Any
    ) -> None:
        if mesh is None and (diffusion is not None or regions is not None):
            raise InputError("diffusion and regions need a mesh")
        self._sbml = sbml
        self._mesh = mesh
        self._scales = Scales(sbml, substance_unit)
        inhabited = {species.getCompartment() for species in sbml.getListOfSpecies()}
        self._compartments = {c.getId(): c for c in sbml.getListOfCompartments() if c.getId() in inhabited}
        if not self._compartments and not any(rule.isRate() for rule in sbml.getListOfRules()):
            raise InputError("the model has no species, and no rate rule")
        self._signed_by_form: list[str] = []  # the reactions whose laws may be negative where no amount is
        self._levels: dict[str, str] = {}  # for a boundary species that events set, the parameter that holds it
        self._regions = self._map_compartments(Model(mesh).mesh, regions or {}) if mesh else {}
        measured = {
            name: part.measure / self._scales.size(self._compartments[name]) for name, part in self._regions.items()
        }
        try:
            self._symbols = Symbols(sbml, self._scales, measured)
            if volume is not None and self._compartments:
                sizes = self._measure()
                solid = [size for name, size in sizes.items() if dimension_of(self._compartments[name]) in (0, 3)]
                self._scales.factor = units.positive(volume, units.VOLUME, "volume") / max(solid or sizes.values())
            self._sizes = self._measure()
            self.model = Model(mesh) if mesh else Model(volume=next(iter(self._sizes.values()), 1.0))
            self._import(diffusion)
        except RecursionError:
            raise InputError("the formulas refer to each other too deeply; simplify them") from None

    def _measure(self) -> dict[str, float]:
        return {name: self._symbols.value(name) * self._scales.size(c) for name, c in self._compartments.items()}

    def _import(self, diffusion: Any) -> None:
        symbols = self._symbols
        if self._scales.guesses_substance:
            warn("the SBML file gives amounts no unit, so they are taken as molecules; if not, pass substance_unit")
        if any(constraint.isSetMath() for constraint in self._sbml.getListOfConstraints()):
            warn("the SBML file's constraints are not watched; a run is invalid once one fails, so check the results")
        for name, region in self._regions.items():
            if abs(region.measure / self._sizes[name] - 1) > 0.01:
                warn(
                    f"compartment {name!r} has a size of {self._sizes[name]:.4g} um^{region.dimension}, but its "
                    f"volume on the mesh is {region.measure:.4g}; concentrations are kept, so the counts differ"
                )
        self._check_varying_sizes()
        rate_laws = []
        self._stoichiometries = {}
        for reaction in self._sbml.getListOfReactions():
            with located(f"reaction {reaction.getId()!r}"):
                rate_laws.append(symbols.expand(symbols.law(reaction)))
                self._stoichiometries[reaction.getId()] = stoichiometry_of(symbols, reaction)
        self._choose_continuous_species()
        self._add_parameters()
        self._add_species(diffusion)
        for name in (name for name in symbols.rules if name in symbols.species or name in symbols.parameters):
            per_unit = symbols.molecules_per_unit(name) * self._growth(name) if name in symbols.species else 1
            value = symbols.undiluted(name, symbols.expand(tree.name(name)))
            self.model.add_rule(name, _times(self._on_counts(value), per_unit))
        for name in (name for name in symbols.rate_rules if name in symbols.species):
            with located(f"the rate rule for {name!r}"):
                per_second = symbols.molecules_per_unit(name) / self._scales.time
                self._add_rate(f"the rate rule for {name}", name, _times(symbols.rate_of(name), per_second))
        for reaction, law in zip(self._sbml.getListOfReactions(), rate_laws, strict=True):
            with located(f"reaction {reaction.getId()!r}"):
                self._add_reaction(reaction, law)
        if signed := self._signed_by_form:
            warn(
                f"the laws of {len(signed)} reactions, such as {signed[0]!r}, may turn negative, or cannot be split "
                "into two directions. They run forward when positive and backward when negative, so their noise may "
                "be too small"
            )
        for event in self._sbml.getListOfEvents():
            with located(f"event {event.getId()!r}"):
                self._add_event(event)

    def _check_varying_sizes(self) -> None:
        for name in filter(self._symbols.varies, self._compartments):
            if self._mesh:
                raise InputError(f"the size of compartment {name!r} changes in time, and a mesh cannot; leave it out")
            warn(
                f"the size of compartment {name!r} changes in time. The model's own laws and events follow that, and "
                "totals are right; but a result's concentrations are over its size at the start"
            )

    def _choose_continuous_species(self) -> None:
        """They follow their equations as SBML has them, even below zero."""
        symbols = self._symbols
        fractional = [name for one in self._stoichiometries.values() for name in one.real_changes]
        continuous = frozenset([*fractional, *(name for name in symbols.rate_rules if name in symbols.species)])
        self.model.scope.imported.signed_species = continuous
        self._may_turn_negative = continuous | symbols.rate_rules.keys()
        if fractional:
            warn(
                f"{len(set(fractional))} species, such as {fractional[0]!r}, take part in reactions whose "
                "stoichiometry is not a fixed whole number, so they are continuous and have no noise of their own"
            )

    def _rate_of_parameter(self, name: str) -> Node | None:
        if name not in self._symbols.rate_rules:
            return None
        with located(f"the rate rule for {name!r}"):
            rate = self._symbols.rate_of(name)
        if self._mesh and any(other in self._symbols.species for other in rate.leaves("name")):
            warn(f"parameter {name!r} has one value for the whole mesh, so its rate rule reads the species' averages")
        return _times(self._on_counts(rate), 1 / self._scales.time)

    def _add_parameters(self) -> None:
        symbols = self._symbols
        folded = self.model.scope.folded
        mentioned = set(re.findall(r"<ci>\s*(\w+)", self._sbml.toSBML())) | symbols.changing
        names = [
            name
            for name, parameter in symbols.parameters.items()
            if symbols.is_plain_parameter(name)
            and (parameter.getId() in mentioned or (parameter.isSetValue() and math.isfinite(parameter.getValue())))
        ]
        for name in sorted(names, key=lambda name: len(symbols.sources(name))):
            # An initial assignment is made once, so it must not follow a parameter that changes.
            changing = [other for other in symbols.start(name).leaves("name") if other in symbols.changing]
            folded.update(changing, *map(symbols.sources, changing))
            start = symbols.start(name).substitute({n: tree.number(symbols.value(n)) for n in changing})
            self._add_parameter(name, start)
            self.model.scope.imported.units[name] = self._scales.of_parameter(symbols.parameters[name])
        for name in symbols.changing_sizes_and_stoichiometries():
            self._add_parameter(name, symbols.value(name))
            self.model.scope.imported.units[name] = None
            folded.add(name)
        folded.update(*map(symbols.sources, symbols.sizes_and_stoichiometries()))

    def _add_parameter(self, name: str, start: Any) -> None:
        rate = self._rate_of_parameter(name)
        if rate is None:  # The fingerprints of stored checkpoints have no such argument.
            self.model.add_parameter(name, start)
        else:
            self.model.add_parameter(name, start, rate=rate)

    def _map_compartments(self, mesh: Mesh, regions: Any) -> dict[str, Region]:
        if not isinstance(regions, Mapping):
            raise InputError(f"regions must map compartments to regions, not {quote(regions)}")
        for name in regions:
            if self._sbml.getCompartment(str(name)) is None:
                raise unknown("compartment", name, self._compartments)
        found = {}
        for name, compartment in self._compartments.items():
            if name not in regions and len(self._compartments) > 1:
                raise InputError(f"there are several compartments; give the region of {name!r} in regions=")
            found[name] = mesh.region(regions.get(name))
            if found[name].dimension != (dimension_of(compartment) or 3) or not found[name]:
                raise InputError(f"compartment {name!r} is {dimension_of(compartment)}-D; give it a region that is too")
        self._region_names = dict(regions)
        return found

    def _home(self, species: str) -> str:
        return self._symbols.compartment(species).getId()

    def _growth(self, species: str) -> float:
        """How much larger the species' place is on the mesh than in the file."""
        home = self._home(species)
        return self._regions[home].measure / self._sizes[home] if self._mesh else 1.0

    def _add_species(self, diffusion: Any) -> None:
        symbols = self._symbols
        names = [name for name in symbols.species if name not in symbols.rules]
        if self._mesh and diffusion is None:
            warn("the SBML model is on a mesh, but nothing diffuses; give diffusion constants with diffusion=")
        for name in diffusion if isinstance(diffusion, Mapping) else []:
            if name not in names:
                raise unknown("species", name, names)
        for name in names:
            species = symbols.species[name]
            home = self._home(name)
            per_unit = symbols.molecules_per_unit(name) * self._growth(name)
            is_continuous = name in self.model.scope.imported.signed_species
            if symbols.value(name) * per_unit > limits.COUNT and not is_continuous:
                raise InputError(
                    f"species {name!r} starts with {symbols.value(name) * per_unit:.3g} molecules, too many to count; "
                    "give a smaller volume, as volume='1 fL' (--volume), or if its amounts "
                    "are numbers of molecules, pass substance_unit='item'"
                )
            self.model.scope.least_amount = min(self.model.scope.least_amount, per_unit)
            constant = (
                diffusion.get(name, 0) if isinstance(diffusion, Mapping) else 0 if diffusion is None else diffusion
            )
            place = {"region": self._region_names.get(home)} if self._mesh else {"volume": self._sizes[home]}
            amount = _times(symbols.start(name), per_unit)
            if is_continuous:
                self.model.add_species(name, constant, amount, continuous=True, **place)
                continue
            is_set = name in symbols.assigned_by_events
            is_whole = not self._mesh and not is_set and (symbols.at_start(amount) + 1e-9) % 1 < 2e-9
            is_clamped = (species.getBoundaryCondition() or species.getConstant()) and not is_whole
            self.model.add_species(name, constant, 0 if is_clamped else amount, **place)
            if is_clamped and (is_set or symbols.sources(name) & symbols.changing):
                self._levels[name] = f"{name}_molecules"
                self.model.scope.folded.update(symbols.sources(name))
                self.model.add_parameter(self._levels[name], symbols.at_start(amount))
                amount = tree.name(self._levels[name])
            if is_clamped:
                self.model.add_clamp(name, count=amount)
                self.model.scope.imported.constant_species.add(name)

    def _in_our_units(self, formula: Node, per_unit: Any) -> Node:
        def convert(leaf: Node) -> Node:
            if leaf.op == "time":
                return leaf if self._scales.time == 1 else leaf / self._scales.time
            is_species = leaf.op == "name" and leaf.value in self._symbols.species
            return leaf / per_unit(leaf.value) if is_species and per_unit(leaf.value) != 1 else leaf

        return formula.replace(convert)

    def _on_counts(self, formula: Node) -> Node:
        return self._in_our_units(formula, lambda name: self._symbols.molecules_per_unit(name) * self._growth(name))

    def _add_rate(self, name: str, species: str, rate: Node) -> None:
        """Give a continuous species a rate, which may be negative, in molecules per second."""
        if self._mesh:
            self._add_in_space(name, {}, {species: 1}, rate, is_signed=True)
        else:
            self.model.add_reaction(f"0 -> {species}", propensity=self._on_counts(rate), name=name)

    def _add_reaction(self, reaction: Any, law: Node) -> None:
        left, right, real_changes, folded = self._stoichiometries[reaction.getId()]
        self.model.scope.folded.update(folded, *map(self._symbols.sources, folded))
        if real_changes:
            per_second = self._scales.extent([self._symbols.species[name] for name in real_changes]) / self._scales.time
            for name, change in real_changes.items():
                self._add_rate(reaction.getId(), name, _times(change * law, per_second))
        if left == right:
            return
        directions = laws.split(law, self._symbols.species) if reaction.getReversible() else (law, None)
        directions = directions or (law, None)
        parameters = self.model.parameters
        if any(rate and laws.may_be_negative(rate, self._symbols.species, parameters) for rate in directions):
            self._signed_by_form.append(reaction.getId())
            self.model.scope.signed[reaction.getId()] = None
        elif not self._mesh and not self._may_turn_negative.isdisjoint(law.leaves("name")):
            self.model.scope.signed[reaction.getId()] = None
        is_signed = reaction.getId() in self.model.scope.signed
        per_second = self._scales.extent([self._symbols.species[name] for name in (*left, *right)]) / self._scales.time
        for rate, reactants, products in ((directions[0], left, right), (directions[1], right, left)):
            if rate is not None and self._mesh:
                self._add_in_space(reaction.getId(), reactants, products, _times(rate, per_second), is_signed)
            elif rate is not None:
                propensity = _times(self._on_counts(rate), per_second)
                self.model.add_reaction(
                    equation.write(reactants, products), propensity=propensity, name=reaction.getId()
                )

    def _add_in_space(
        self, name: str, reactants: dict[str, int], products: dict[str, int], rate: Node, is_signed: bool
    ) -> None:
        """`rate` is in events per second in the whole compartment, which is spread evenly over its place."""
        symbols = self._symbols
        read = [n for n in rate.leaves("name") if n in symbols.species]
        homes = sorted(
            {self._home(n) for n in (*reactants, *products, *read)}, key=lambda home: self._regions[home].dimension
        )
        region = None
        size = self._sizes[homes[0]]
        if len(homes) == 2 and all(self._regions[home].dimension == 3 for home in homes):
            region = self._regions[homes[0]].interface(self._regions[homes[1]])
            size = region.measure or 1.0

        def density(species: str) -> float:
            return symbols.molecules_per_unit(species) / self._sizes[self._home(species)]

        counted = [n for n in read if math.isclose(symbols.molecules_per_unit(n), 1)]
        constant, orders = laws.mass_action(rate, symbols.species, counted) or (None, {})
        if (
            not is_signed
            and constant is not None
            and all(orders.get(n, 0) >= amount for n, amount in reactants.items())
        ):
            after = {n: orders.get(n, 0) - reactants.get(n, 0) + products.get(n, 0) for n in (*orders, *products)}
            scale = math.prod(density(n) ** order for n, order in orders.items()) * size
            written = equation.write(orders, {n: amount for n, amount in after.items() if amount})
            self.model.add_reaction(written, self._in_our_units(constant, density) / scale, region=region, name=name)
            return
        if read:
            warn(
                f"the law of reaction {name!r} is not mass action; it holds in each subvolume, and gives the "
                "well-mixed rate only where subvolumes have many molecules"
            )
        law = self._in_our_units(rate, density) / size
        self.model.add_reaction(equation.write(reactants, products), law=law, region=region, name=name)

    def _add_event(self, event: Any) -> None:
        symbols = self._symbols
        trigger = event.getTrigger()
        stated = [assignment for assignment in event.getListOfEventAssignments() if assignment.isSetMath()]
        if trigger is None or not trigger.isSetMath() or not stated:
            return  # it never fires, or does nothing
        self._check_no_size_is_set_too({assignment.getVariable() for assignment in stated})
        assignments = {}
        for assignment in stated:
            name = assignment.getVariable()
            value = self._on_counts(symbols.undiluted(name, symbols.expand(symbols.translate(assignment.getMath()))))
            per_unit = symbols.molecules_per_unit(name) * self._growth(name) if name in symbols.species else 1
            assignments[self._levels.get(name, name)] = _times(value, per_unit)
        self.model.add_event(
            when=self._with_bare_time(self._on_counts(symbols.expand(symbols.translate(trigger.getMath())))),
            set=assignments,
            name=event.getId() or None,
            at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            values_at_trigger=event.getUseValuesFromTriggerTime(),
        )

    def _check_no_size_is_set_too(self, targets: set[str]) -> None:
        """Simulators disagree on whether the old size or the new one turns a concentration into an amount."""
        symbols = self._symbols
        for name in sorted(targets & symbols.species.keys()):
            if symbols.is_diluted(name) and not targets.isdisjoint(symbols.swelling(name).leaves("name")):
                raise InputError(
                    f"it sets both the concentration of {name!r} and the size of its compartment; give that species "
                    "hasOnlySubstanceUnits, and set its amount"
                )

    def _with_bare_time(self, node: Node) -> Node:
        """`t / 60 >= 5` becomes `t >= 5 * 60`, whose moment is known."""

        def is_scaled_time(side: Node) -> bool:
            return side.op == "/" and side.args[0].op == "time" and side.args[1].value == self._scales.time

        if node.op in tree.COMPARISONS and any(map(is_scaled_time, node.args)):
            return Node(
                node.op, *(tree.TIME if is_scaled_time(side) else side * self._scales.time for side in node.args)
            )
        return Node(node.op, *map(self._with_bare_time, node.args)) if node.args else node
