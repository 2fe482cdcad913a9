"""What all declarations share."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from rdmepar.errors import check_keywords, located, quote
from rdmepar.mesh.mesh import Mesh
from rdmepar.model import declared, placement
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.parts import Current, Event, Potential, Reaction, Species, Variable
from rdmepar.units import Dimension

_Method = TypeVar("_Method", bound=Callable[..., None])


def declares(what: str) -> Callable[[_Method], _Method]:
    """Name the part in any error, and remember the call once it has succeeded."""

    def decorate(method: Any) -> Any:
        signature = inspect.signature(method)
        names = list(signature.parameters)[1:]

        @functools.wraps(method)
        def remembering(model: "Declarations", *args: Any, **options: Any) -> None:
            try:
                signature.bind(model, *args, **options)
            except TypeError as error:
                called = f"Model.{method.__name__}"
                check_keywords(called, options, names)
                raise TypeError(f"{called}: {error}; it takes {', '.join(names)}") from None
            args = declared.frozen(args)
            options = declared.frozen(options)
            if options.get("file") is not None:
                options["file"] = declared.DeclaredFile.of(options["file"], options.get("column"))
            arguments = dict(zip(names, args, strict=False)) | options
            title = arguments.get(names[0], options.get("name"))
            with located(what if title is None else f"{what} {quote(title)}"):
                method(model, *args, **options)
            model._calls.append((method.__name__, arguments))

        return remembering

    return decorate


class Declarations:
    # The variables, and the parameters that have a rate. It is replaced, and never changed in place.
    variables: Mapping[str, Variable] = {}
    currents: Mapping[str, Current] = {}  # likewise

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.species: dict[str, Species] = {}
        self.reactions: list[Reaction] = []
        self.events: list[Event] = []
        self.scope = Scope(mesh.points)
        self._calls: list[tuple[str, dict[str, Any]]] = []

    @property
    def quantities(self) -> dict[str, Species]:
        """The species and the variables, which each live in a region."""
        return self.species | {name: one for name, one in self.variables.items() if not one.is_parameter}

    @property
    def potentials(self) -> dict[str, Potential]:
        """The membrane potentials, which are among the variables."""
        return {name: one for name, one in self.variables.items() if isinstance(one, Potential)}

    def _concentration(self, species: str) -> Dimension:
        return placement.concentration_of(self.species[species].region)

    def _species(self, name: str) -> Species:
        self.scope.check_is("species", name)
        return self.species[name]
