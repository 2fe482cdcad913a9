"""The model as users build it. Every call is checked at once, and remembered so that it can be made again."""

import copy
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from rdmepar import limits, units
from rdmepar.errors import InputError, located, quote
from rdmepar.mesh.mesh import Mesh, RegionLike
from rdmepar.model import declared, events, placement
from rdmepar.model import equation as equations
from rdmepar.model.parts import Clamp, Event, Interface, Reaction, Species
from rdmepar.model.scope import Scope
from rdmepar.model.tree import Node
from rdmepar.units import Dimension

_Method = TypeVar("_Method", bound=Callable[..., None])


def _declares(what: str) -> Callable[[_Method], _Method]:
    """Name the part in any error, and remember the call once it has succeeded."""

    def decorate(method: Any) -> Any:
        names = list(inspect.signature(method).parameters)[1:]

        @functools.wraps(method)
        def remembering(model: "Model", *args: Any, **options: Any) -> None:
            args, options = declared.frozen(args), declared.frozen(options)
            arguments = dict(zip(names, args, strict=False)) | options
            title = arguments.get(names[0], options.get("name"))
            with located(what if title is None else f"{what} {quote(title)}"):
                method(model, *args, **options)
            model._calls.append((method.__name__, arguments))

        return remembering

    return decorate


class Model:
    """Species, reactions and events, on a mesh or in one well-mixed volume.

    Bare numbers mean micrometres, seconds and molecules. A string carries its unit, as in ``"2 uM"``, or is an
    expression in names that were declared before it.

    Args:
        mesh: The space.
        volume: In place of a mesh: the size of one well-mixed volume. Default 1 um^3, which is 1 fL.
    """

    def __init__(self, mesh: Mesh | None = None, *, volume: Any = None) -> None:
        if mesh is not None and (volume is not None or not isinstance(mesh, Mesh)):
            raise InputError("give Model either a Mesh, as from read_mesh, or volume=, such as '1 fL'")
        self.mesh = mesh or Mesh.from_volumes([1 if volume is None else volume])
        self.species: dict[str, Species] = {}
        self.reactions: list[Reaction] = []
        self.events: list[Event] = []
        self.scope = Scope()
        self._calls: list[tuple[str, dict[str, Any]]] = []

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, in um, s and molecules."""
        return dict(self.scope.values)

    @_declares("parameter")
    def add_parameter(self, name: str, value: Any) -> None:
        """Name a number, a quantity, or an expression in earlier parameters."""
        self.scope.check_new(name)
        found = self.scope.read(value)
        number = self.scope.constant(found.node)
        if not math.isfinite(number):
            raise InputError(f"its value is {number}; it must be finite")
        self.scope.kinds[name], self.scope.parameters[name], self.scope.values[name] = "parameter", found, number

    @_declares("species")
    def add_species(
        self, name: str, diffusion: Any = 0.0, initial: Any = 0, region: RegionLike | None = None, *, volume: Any = None
    ) -> None:
        """Declare a species.

        Args:
            name: Letters, digits and ``_``.
            diffusion: In um^2/s, or a mapping from regions to that.
            initial: A total or a concentration, which is scattered at random; an array of counts by subvolume; a
                function ``f(x, y, z)``, or an expression in x, y and z, that gives molecules per um^3 (per um^2 on a
                surface); or a mapping from regions to any of these.
            region: The volume or surface to which the species is confined.
            volume: In a well-mixed model, the size of the species' own compartment, if it differs from the model's.
        """
        self.scope.check_new(name)
        if len(self.species) >= limits.SPECIES:
            raise InputError(f"a model may have at most {limits.SPECIES:,} species")
        home = self.mesh.region(region)
        if not home:
            raise InputError(f"its region {quote(region)} is empty on this mesh; choose another")
        species = Species(name, home, placement.diffusion_by_region(self.mesh, self.scope, home, diffusion), [])
        if volume is not None:
            if len(self.mesh.points) > 1:
                raise InputError("volume is for well-mixed models; on a mesh, use region")
            species.size_factor = units.positive(volume, units.VOLUME, "volume") / home.measure
        species.initial = placement.initial_placements(self.mesh, self.scope, species, initial)
        self.species[name], self.scope.kinds[name] = species, "species"

    @_declares("reaction")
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
    ) -> None:
        """Declare a reaction, with exactly one of `rate`, `propensity` and `law`; a pair of them for ``<->``.

        Args:
            equation: Such as ``"A + B <-> C"`` or ``"2 A -> 0"``.
            rate: The mass-action constant k, which may depend on ``t``. ``2 A -> B`` fires at ``k a (a - 1) / V``,
                with no factor 1/2.
            propensity: Events per second in each subvolume, from the counts in it.
            law: Events per second and um^3 (um^2 on a surface), from concentrations.
            region: Where it takes place. By default, wherever all its species meet.
            side: For a reaction on an inner surface, the volume that takes part, or a mapping from species to theirs.
            name: What messages call it.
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
        directions = zip([(reactants, products), (products, reactants)], formulas, strict=False)
        read = [self._one_way(name, *sides, kind, formula, region, side) for sides, formula in directions]
        self.reactions += read

    def _one_way(
        self, name: str | None, reactants: dict, products: dict, kind: str, given: Any, region: Any, side: Any
    ) -> Reaction:
        allowed = ["time"] if kind == "rate" else ["time", "species"]
        value = self.scope.read(given, allowed, self._concentration if kind == "law" else None)
        mentioned = [n for n in value.node.leaves("name") if n in self.species]
        involved = [self.species[n] for n in dict.fromkeys([*reactants, *products, *mentioned])]
        place, sides = placement.reaction_place(self.mesh, involved, region, side)
        written = equations.write(reactants, products)
        if kind == "rate":
            if sum(reactants.values()) > limits.MASS_ACTION_ORDER:
                raise InputError(f"mass action goes up to order {limits.MASS_ACTION_ORDER}; give a propensity")
            length = sum(self.species[n].region.dimension * order for n, order in reactants.items()) - place.dimension
            what = f"the rate {quote(given)} of {written}, of order {sum(reactants.values())},"
            formula = placement.non_negative(self.scope, value, Dimension(length, -1), what)
        else:
            formula = value.expect(Dimension(-place.dimension if kind == "law" else 0, -1), f"{kind} {quote(given)}")
        return Reaction(f"{name} ({written})" if name else written, reactants, products, kind, formula, place, sides)

    @_declares("rule")
    def add_rule(self, name: str, expression: Any) -> None:
        """Name an expression in species, parameters and ``t``, to use in others and to read from the result.

        In the result its species are counts, or concentrations where its units call for them, as in ``A / (km + A)``.
        """
        self.scope.check_new(name)
        rule = self.scope.read(expression, ["species", "time"], lambda species: None).node
        if self.scope.reads_concentrations(rule, self._concentration):
            self.scope.on_concentrations.add(name)
        self.scope.rules[name], self.scope.kinds[name] = rule, "rule"

    @_declares("clamp of")
    def add_clamp(
        self, species: str, concentration: Any = None, region: RegionLike | None = None, *, count: Any = None
    ) -> None:
        """Hold a species at a concentration, or at a total `count`, in the subvolumes that `region` touches.

        They act as a reservoir. The level may depend on parameters and on ``t``, and need not be a whole number.
        """
        held = self._species(species)
        if (concentration is None) == (count is None):
            raise InputError("give either a concentration or count=")
        part = placement.overlap(self.mesh, held, self.mesh.region(region))
        given, wanted = (concentration, placement.concentration_of(held.region))
        if count is not None:
            given, wanted = count, units.COUNT
        level = placement.non_negative(self.scope, self.scope.read(given, ["time"]), wanted, "the level")
        held.clamps.append(
            Clamp(part, level if count is None else level / held.sizes[part.vertices].sum(), count is not None)
        )

    @_declares("flux of")
    def add_flux(self, species: str, rate: Any, region: RegionLike = "boundary", *, side: Any = None) -> None:
        """Let molecules in through a surface: so many per um^2 and second, or in all with a unit such as ``"3e5 /s"``.

        For a flux outwards, give the reaction ``A -> 0`` on that surface a rate in um/s.
        """
        place, sides = placement.reaction_place(self.mesh, [self._species(species)], region, side)
        value = self.scope.read(rate, ["time"])
        if value.dimension == Dimension(0, -1):
            value = value._replace(node=value.node / place.measure, dimension=None)
        formula = placement.non_negative(self.scope, value, Dimension(-place.dimension, -1), "the rate")
        self.reactions.append(Reaction(f"flux of {species}", {}, {species: 1}, "rate", formula, place, sides))

    @_declares("interface for")
    def add_interface(self, species: str, between: tuple[RegionLike, RegionLike], permeability: Any) -> None:
        """Put a barrier between two volumes, which the species crosses at `permeability` um/s; 0 seals it."""
        crossing = self._species(species)
        if not isinstance(between, list | tuple) or len(between) != 2:
            raise InputError(f"between must name two regions, not {quote(between)}")
        first, second = (crossing.region & self.mesh.region(side) for side in between)
        if first & second or not first.interface(second):
            raise InputError("the two must be volumes where the species lives, which touch and do not overlap")
        speed = placement.non_negative(self.scope, self.scope.read(permeability, ["time"]), Dimension(1, -1), "it")
        crossing.interfaces.append(Interface((first, second), speed))

    @_declares("event")
    def add_event(
        self,
        at: Any = None,
        *,
        when: str | Node | None = None,
        set: Mapping[str, Any] | None = None,
        add: Mapping[str, Any] | None = None,
        remove: Mapping[str, Any] | None = None,
        region: RegionLike | None = None,
        name: str | None = None,
        at_start: bool = True,
        persistent: bool = True,
        values_at_trigger: bool = False,
    ) -> None:
        """Change species or parameters at given times, or whenever a condition turns true.

        In conditions and amounts, a species stands for its total over the mesh.

        Args:
            at: A time, or several. An output at that very time shows the state after the event.
            when: A condition, such as ``"A > 100 and t >= 5"``.
            set: New values of parameters, and new totals or concentrations of species.
            add: What to add to them. Molecules are scattered by volume.
            remove: What to take away, at random, and at most all that there are.
            region: Where molecules are set, added or removed.
            name: What messages call it.
            at_start: Whether a condition that holds at the start fires then.
            persistent: Whether it still fires if an event at the same moment has made its condition false.
            values_at_trigger: Whether its amounts are worked out before any event of that moment has acted.
        """
        if (at is None) == (when is None):
            raise InputError("give either at=, a time, or when=, a condition")
        actions = [
            action
            for verb, changes in {"set": set, "remove": remove, "add": add}.items()
            if changes is not None
            for action in events.event_actions(self.mesh, self.scope, self.species, verb, changes, region)
        ]
        if not actions:
            raise InputError("it does nothing; give set=, add= or remove=")
        times = [] if at is None else events.event_times(self.scope, at)
        condition = None if when is None else events.event_condition(self.scope, when)
        title = str(name or (f"at {quote(at)}" if when is None else f"when {when}"))
        self.events.append(Event(title, times, condition, actions, at_start, persistent, values_at_trigger))

    def set_parameter(self, name: str, value: Any) -> None:
        """Give a parameter a new value. All that depends on it follows."""
        self.__dict__.update(self.copy(parameters={name: value}).__dict__)

    def copy(self, *, mesh: Mesh | None = None, parameters: Mapping[str, Any] | None = None) -> "Model":
        """The same model, on another mesh with the same region names, or with other values of its parameters."""
        if not isinstance(parameters, Mapping | None) or not isinstance(mesh, Mesh | None):
            raise InputError("mesh must be a Mesh, and parameters must map names to values")
        changed = dict(parameters or {})
        for name, value in changed.items():
            self.scope.check_is("parameter", name)
            if name in self.scope.folded:
                raise InputError(f"{name} was worked into a size or a start on import; change it in the SBML file")
            if (dimension := self.scope.parameters[name].dimension) and dimension != units.COUNT:
                node = (found := self.scope.read(value)).expect(dimension, f"the value {quote(value)} for {name}")
                if found.dimension is None:  # a bare number keeps the parameter's units, which may decide its meaning
                    changed[name] = f"{self.scope.constant(node)!r} * {dimension}"
        twin = Model(mesh or self.mesh)
        twin.scope.folded = self.scope.folded
        for method, arguments in self._calls:
            if method == "add_parameter" and arguments["name"] in changed:
                arguments = {**arguments, "value": changed[arguments["name"]]}
            getattr(twin, method)(**arguments)
        return twin

    def portable(self) -> "Model":
        """The same model for a worker to run. Later declarations leave it alone, and it can always be pickled."""
        twin = copy.copy(self)
        twin.scope, twin.reactions, twin.events = copy.deepcopy(self.scope), [*self.reactions], [*self.events]
        twin.species = {
            name: dataclasses.replace(one, clamps=[*one.clamps], interfaces=[*one.interfaces])
            for name, one in self.species.items()
        }
        twin._calls = [(method, declared.plain(arguments)) for method, arguments in self._calls]
        return twin

    def describe(self) -> dict[str, list[dict[str, Any]]]:
        """The declarations as plain data, as a result file holds them. Arrays and functions are only named."""
        described: dict[str, list[dict[str, Any]]] = {}
        for method, arguments in self._calls:
            described.setdefault(method.removeprefix("add_"), []).append(declared.plain(arguments))
        return described

    def __repr__(self) -> str:
        space = f"{len(self.mesh.points):,} subvolumes" if len(self.mesh.points) > 1 else "well mixed"
        lines = [f"Model: {space}, {self.mesh.whole.measure:.4g} um^3"]
        lines += [f"  {name} = {value:g}" for name, value in self.scope.values.items()]
        lines += [f"  {placement.describe(self.mesh, species)}" for species in self.species.values()]
        lines += [f"  {r.name}, {r.kind} {r.formula!r}" for r in self.reactions]
        lines += [f"  event {event.name}" for event in self.events]
        return "\n".join(lines if len(lines) <= 60 else [*lines[:59], f"  and {len(lines) - 59:,} more"])

    def _concentration(self, species: str) -> Dimension:
        return placement.concentration_of(self.species[species].region)

    def _species(self, name: str) -> Species:
        self.scope.check_is("species", name)
        return self.species[name]
