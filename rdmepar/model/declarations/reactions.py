"""Reactions, and fluxes, which are reactions from nothing."""

from typing import Any

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError, quote
from rdmepar.mesh.mesh import RegionLike
from rdmepar.mesh.region import Region
from rdmepar.model import equation as equations
from rdmepar.model import placement
from rdmepar.model.declarations.base import Declarations, declares
from rdmepar.model.parts import Reaction
from rdmepar.units import Dimension


class Reactions(Declarations):
    @declares("reaction")
    def add_reaction(
        self,
        equation: str,
        rate: Any = None,
        *,
        propensity: Any = None,
        law: Any = None,
        region: RegionLike | None = None,
        side: Any = None,
        name: str | None = None,
        counted: bool = False,
    ) -> None:
        """Declare a reaction, with exactly one of `rate`, `propensity` and `law`; a pair of them for ``<->``.

        Args:
            equation: Such as ``"A + B <-> C"`` or ``"2 A -> 0"``.
            rate: The mass-action constant k, which may depend on ``t``, the place, tables, fields and variables.
                ``2 A -> B`` fires at ``k a (a - 1) / V``, with no factor 1/2.
            propensity: Events per second in each subvolume, from the counts in it.
            law: Events per second and um^3 (um^2 on a surface), from concentrations.
            region: Where it takes place. By default, wherever all its species meet.
            side: For a reaction on an inner surface, the volume that takes part, or a mapping from species to theirs.
                A pair (from, to) carries a species that is on both sides of the arrow across its own barrier.
            name: What messages call it.
            counted: Whether `Result.firings` gives how often it fired, under its name.
        """
        reactants, products, reversible = equations.parse(equation)
        for species in (*reactants, *products):
            self.scope.check_is("species", species)
        stated = {kind: v for kind, v in {"rate": rate, "propensity": propensity, "law": law}.items() if v is not None}
        if len(stated) != 1:
            raise InputError("give exactly one of rate=, propensity= and law=")
        ((kind, given),) = stated.items()
        formulas = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else [given]
        if len(formulas) != 1 + reversible:
            wanted = "two values, forward and back" if reversible else "one value (write decimals with a point)"
            raise InputError(f"{kind} needs {wanted}, not {len(formulas)}")
        if len(self.reactions) + len(formulas) > limits.REACTIONS:
            raise InputError(f"a model may have at most {limits.REACTIONS:,} reactions")
        title = str(name or equation)
        if counted not in (True, False) or (counted and any(one.counter == title for one in self.reactions)):
            raise InputError("counted must be true or false, and each counted reaction needs a name of its own")
        carried = [species for species in reactants if species in products]
        ends = placement.split_sides([self.species[species] for species in carried], carried, side)
        directions = zip([(reactants, products, ends), (products, reactants, ends[::-1])], formulas, strict=False)
        read = [
            self._one_way(name, left, right, kind, formula, region, way) for (left, right, way), formula in directions
        ]
        for reaction, counter in zip(read, [title, f"{title}, back"] * counted, strict=False):
            reaction.counter = counter
        self.reactions += read

    def _one_way(
        self, name: str | None, reactants: dict, products: dict, kind: str, given: Any, region: Any, ends: tuple
    ) -> Reaction:
        allowed = ["time", "position", *["species"] * (kind != "rate")]
        value = self.scope.read(given, allowed, self._concentration if kind == "law" else None)
        self.scope.warn_of_file_units(value.node, given)
        mentioned = [n for n in value.node.leaves("name") if self.scope.kinds[n] in ("species", "variable")]
        named = dict.fromkeys([*reactants, *products, *mentioned])
        involved = [self.species.get(n) or self.variables[n] for n in named]
        place, sides = placement.reaction_place(self.mesh, involved, region, ends[0])
        targets: dict[str, Region] = {}
        if ends[1] is not ends[0]:
            place, targets = placement.reaction_place(self.mesh, involved, place, ends[1])
        written = equations.write(reactants, products)
        if kind == "rate":
            if sum(reactants.values()) > limits.MASS_ACTION_ORDER:
                raise InputError(f"mass action goes up to order {limits.MASS_ACTION_ORDER}; give a propensity")
            length = sum(self.species[n].region.dimension * order for n, order in reactants.items()) - place.dimension
            what = f"the rate {quote(given)} of {written}, of order {sum(reactants.values())},"
            formula = placement.non_negative(self.scope, value, Dimension(length, -1), what, place)
        else:
            formula = value.expect(Dimension(-place.dimension if kind == "law" else 0, -1), f"{kind} {quote(given)}")
        title = f"{name} ({written})" if name else written
        reaction = Reaction(title, reactants, products, kind, formula, place, sides, targets, label=name)
        if kind != "propensity" and place.dimension == 3:
            reaction.size_factor = placement.compartment_of(title, [self.species[n] for n in reactants or products])
        return reaction

    @declares("flux of")
    def add_flux(self, species: str, rate: Any, region: RegionLike = "boundary", *, side: Any = None) -> None:
        """Let molecules in through a surface: so many per um^2 and second, or in all with a unit such as ``"3e5 /s"``.

        For a flux outwards, give the reaction ``A -> 0`` on that surface a rate in um/s.

        Args:
            species: Its name.
            rate: The flux. It may depend on parameters, the place and ``t``.
            region: The surface.
            side: On an inner surface: the volume that the molecules enter.
        """
        place, sides = placement.reaction_place(self.mesh, [self._species(species)], region, side)
        value = self.scope.read(rate, ["time", "position"])
        size_factor = self.species[species].size_factor if place.dimension == 3 else 1.0
        if value.dimension == Dimension(0, -1):
            value = value._replace(node=value.node / place.measure, dimension=None)
            size_factor = 1.0
        formula = placement.non_negative(self.scope, value, Dimension(-place.dimension, -1), "the rate", place)
        flux = Reaction(f"flux of {species}", {}, {species: 1}, "rate", formula, place, sides, size_factor=size_factor)
        self.reactions.append(flux)
