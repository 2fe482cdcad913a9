"""The model as users build it. Every call is checked at once, and remembered so that it can be made again."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from rdmepar import notebook, units
from rdmepar.errors import InputError, check_choice, checks_keywords, quote
from rdmepar.mesh.mesh import Mesh
from rdmepar.model import content, declared, placement
from rdmepar.model.declarations.events import Events
from rdmepar.model.declarations.names import Names
from rdmepar.model.declarations.reactions import Reactions
from rdmepar.model.declarations.species import Molecules


class Model(Names, Molecules, Reactions, Events):
    """Species, reactions and events, on a mesh or in one well-mixed volume.

    Bare numbers mean micrometres, seconds and molecules. A string carries its unit, as in ``"2 uM"``, or is an
    expression in names that were declared before it.

    Args:
        mesh: The space.
        volume: In place of a mesh: the size of one well-mixed volume. Default 1 um^3, which is 1 fL.
        area: With `volume`: the area of its membrane, which is the region "boundary"; or a mapping from names to areas.
        encounters: "corrected" raises second-order rates in each subvolume by what a fine mesh loses of them.

    Example:
        >>> model = rp.Model(volume="1 fL")
        >>> model.add_parameter("k", "3 /min")
        >>> model.add_species("A", initial="1 uM")
        >>> model.add_reaction("A -> 0", rate="k")
        >>> model.parameters
        {'k': 0.05}
    """

    @checks_keywords
    def __init__(
        self, mesh: Mesh | None = None, *, volume: Any = None, area: Any = None, encounters: str = "plain"
    ) -> None:
        if mesh is not None and (volume is not None or area is not None or not isinstance(mesh, Mesh)):
            raise InputError(
                "give Model either a Mesh, as from read_mesh, or volume=, such as '1 fL', and perhaps area="
            )
        check_choice("kind of encounters", encounters, ("plain", "corrected"))
        super().__init__(mesh or Mesh.from_volumes([1 if volume is None else volume], area=area))
        self.encounters = encounters
        self._content: list[tuple[str, Any]] | None = None  # of a portable twin, whose calls are only described

    @property
    def continuous(self) -> list[str]:
        """The names of its continuous species, its variables and potentials, and its parameters that have a rate."""
        return [*(name for name, species in self.species.items() if species.continuous), *self.variables]

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, in um, s and molecules."""
        return dict(self.scope.values)

    def set_parameter(self, name: str, value: Any) -> None:
        """Give a parameter a new value. All that depends on it follows.

        Args:
            name: A parameter that has been declared.
            value: As for `add_parameter`. A bare number is in um, s and molecules.
        """
        self.__dict__.update(self.copy(parameters={name: value}).__dict__)

    @checks_keywords
    def copy(self, *, mesh: Mesh | None = None, parameters: Mapping[str, Any] | None = None) -> "Model":
        """The same model, on another mesh with the same region names, or with other values of its parameters.

        Args:
            mesh: The new mesh; by default the same.
            parameters: New values, by name.

        Returns:
            A new model. Later changes to either leave the other alone.
        """
        if not isinstance(parameters, Mapping | None) or not isinstance(mesh, Mesh | None):
            raise InputError("mesh must be a Mesh, and parameters must map names to values")
        changed = dict(parameters or {})
        for name, value in changed.items():
            self.scope.check_is("parameter", name)
            if name in self.scope.levels.values() and all(name != call.get("name") for _, call in self._calls):
                raise InputError(f"{name} stands for a species that an event changes; give the event another amount")
            if name in self.scope.folded:
                raise InputError(f"{name} was worked into a size or a start on import; change it in the SBML file")
            if name in self.scope.imported.units:
                if (converted := self.scope.in_units_of(name, found := self.scope.read(value), value)) is not found:
                    changed[name] = float(f"{self.scope.constant(converted.node):.15g}")
            elif (dimension := self.scope.parameters[name].dimension) and dimension != units.COUNT:
                node = (found := self.scope.read(value)).expect(dimension, f"the value {quote(value)} for {name}")
                self.scope.check_electrical_units(name, dimension, found)
                if found.dimension is None:  # a bare number keeps the parameter's units, which may decide its meaning
                    joint = " " if dimension.is_electrical else " * "
                    changed[name] = f"{self.scope.constant(node)!r}{joint}{dimension}"
        twin = Model(mesh or self.mesh, encounters=self.encounters)
        twin.scope.folded = self.scope.folded
        twin.scope.signed = self.scope.signed
        twin.scope.least_amount = self.scope.least_amount
        twin.scope.imported = self.scope.imported
        for method, arguments in self._calls:
            if method == "add_parameter" and arguments["name"] in changed:
                arguments = {**arguments, "value": changed[arguments["name"]]}
            getattr(twin, method)(**arguments)
        return twin

    def portable(self) -> "Model":
        """The same model for a worker to run. Later declarations leave it alone, and it can always be pickled."""
        twin = copy.copy(self)
        twin.scope = copy.deepcopy(self.scope)
        twin.reactions = [*self.reactions]
        twin.events = [*self.events]
        twin.species = {
            name: dataclasses.replace(one, clamps=[*one.clamps], interfaces=[*one.interfaces])
            for name, one in self.species.items()
        }
        twin._calls = [(method, declared.plain(arguments)) for method, arguments in self._calls]
        twin._content = self._declared_content()
        return twin

    def digest(self, more_regions: Iterable[str] = ()) -> str:
        """A text that changes with anything that the model was told, or with these regions of its mesh."""
        return content.digest(self._declared_content(), self.mesh, more_regions)

    def _declared_content(self) -> list[tuple[str, Any]]:
        if self._content is not None:
            return self._content
        return [*content.of_declarations(self._calls, self.mesh), ("signed", list(self.scope.signed))]

    def describe(self) -> dict[str, list[dict[str, Any]]]:
        """The declarations as plain data, as a result file holds them. Arrays and functions are only named."""
        described: dict[str, list[dict[str, Any]]] = {}
        for method, arguments in self._calls:
            described.setdefault(method.removeprefix("add_"), []).append(declared.plain(arguments))
        return described | ({} if self.encounters == "plain" else {"model": [{"encounters": self.encounters}]})

    def _rates(self) -> list[tuple[str, str]]:
        return [(name, str(one.rate)) for name, one in self.variables.items() if name not in self.potentials]

    def _electrical_parts(self) -> list[tuple[str, str]]:
        found = [
            (name, f"a potential over {one.membrane.measure:.4g} um^2, {1e3 * one.capacitances.sum():.4g} pF")
            for name, one in self.potentials.items()
        ]
        return found + [(name, f"a current of {one.potential}") for name, one in self.currents.items()]

    def __repr__(self) -> str:
        space = f"{len(self.mesh.points):,} subvolumes" if len(self.mesh.points) > 1 else "well mixed"
        lines = [f"Model: {space}, {self.mesh.whole.measure:.4g} um^3"]
        lines += [f"  {name} = {value:g}" for name, value in self.scope.values.items()]
        lines += [f"  {name}: {placement.describe(self.mesh, one)}" for name, one in self.species.items()]
        lines += [f"  d{name}/dt = {rate}" for name, rate in self._rates()]
        lines += [f"  {name}: {what}" for name, what in self._electrical_parts()]
        lines += [f"  {r.name}, {r.kind} {r.formula!r}" for r in self.reactions]
        lines += [f"  event {event.name}" for event in self.events]
        return "\n".join(lines if len(lines) <= 60 else [*lines[:59], f"  and {len(lines) - 59:,} more"])

    def _repr_html_(self) -> str:
        parameters = [
            (name, f"{value:g} {self.scope.parameters[name].dimension or ''}")
            for name, value in self.parameters.items()
        ]
        species = [(name, placement.describe(self.mesh, one)) for name, one in self.species.items()]
        tables = [
            notebook.table(["species", ""], species),
            notebook.table(["reaction", ""], [(r.name, f"{r.kind} {r.formula!r}") for r in self.reactions]),
            notebook.table(["parameter", "value"], parameters),
            notebook.table(["variable", "rate"], self._rates()),
            notebook.table(["potential or current", ""], self._electrical_parts()),
            notebook.table(["event"], [[event.name] for event in self.events]),
        ]
        title = repr(self).partition("\n")[0]
        return notebook.card(f"{title}\nNumbers are in um, s and molecules.", tables=tables)
