"""A current by the Goldman-Hodgkin-Katz equation, as two reactions that move its ions in and out.

With u the valence times V over RT/F, ions come in at P u / (exp(u) - 1) times their concentration outside, and leave at
P u / (1 - exp(-u)) times that inside. Both are counted, and the potential takes their charge from those counts.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rdmepar import units
from rdmepar.errors import InputError, quote
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model import placement, variables
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Current, Potential, Reaction, Species
from rdmepar.units import Dimension

_MILLIVOLTS_PER_KELVIN = 0.08617333262  # R / F, which is exact in the SI
_MOST_VALENCE = 10  # a round number, past that of any ion


class Passage(NamedTuple):
    """What the user has said of the ions."""

    ion: Species
    permeability: Any
    outside: Any
    channels: dict[str, Node]  # as `Current` has them


class _Side(NamedTuple):
    """The ions on one side of the membrane: a species in a volume, or else a fixed concentration."""

    species: dict[str, int]
    volumes: dict[str, Region]
    concentration: Node = tree.ONE


def thermal_voltage(kelvin: float) -> float:
    """Return RT/F in mV."""
    return _MILLIVOLTS_PER_KELVIN * kelvin


def checked_valence(given: Any) -> int:
    valence = units.whole(given, "valence", -_MOST_VALENCE, _MOST_VALENCE)
    if valence == 0:
        raise InputError("valence must not be 0; for molecules with no charge, use a reaction or an interface")
    return valence


def reactions(
    mesh: Mesh,
    scope: Scope,
    quantities: Mapping[str, Species],
    potential: Potential,
    current: Current,
    passage: Passage,
) -> list[Reaction]:
    if potential.kelvin is None:
        raise InputError(f"a current of ions needs the temperature; give {potential.name} one, such as '34 degC'")
    ion = passage.ion
    if ion.region.dimension != 3 or current.region - (ion.region & potential.region):
        raise InputError(f"{ion.name} must live in the volume inside, all along the membrane; or give a region=")
    wanted = Dimension(3 if passage.channels else 1, -1)
    given = scope.read(passage.permeability, ["time", "position"])
    kind = "of one channel" if passage.channels else "of the membrane, as there is no through=,"
    what = f"the permeability {quote(passage.permeability)} {kind}"
    permeability = placement.non_negative(scope, given, wanted, what, current.region)
    inner = _Side({ion.name: 1}, {ion.name: ion.region & potential.region})
    outer = _outer_side(mesh, scope, quantities, potential, current, passage)
    variables.check_all_are_on(mesh, quantities, permeability * outer.concentration, current.region)

    u = tree.name(potential.name) * (current.valence / thermal_voltage(potential.kelvin))
    ways = [
        ("inwards", current.counters[0], outer, inner, u / (Node("exp", u) - 1)),
        ("outwards", current.counters[1], inner, outer, u / (tree.ONE - Node("exp", -u))),
    ]
    found = []
    for word, counter, source, target, factor in ways:
        for state, density in (passage.channels or {"": tree.ONE}).items():
            channel = {state: 1} if state else {}
            reaction = Reaction(
                name=f"{current.name} ({ion.name} {word})",
                reactants=channel | source.species,
                products=channel | target.species,
                kind="rate",
                formula=permeability * source.concentration * factor * density,
                region=current.region & quantities[state].region if state else current.region,
                sides=target.volumes | source.volumes,
                targets=target.volumes if source.species == target.species else {},
                counter=counter,
            )
            found.append(reaction)
    return found


def _outer_side(
    mesh: Mesh,
    scope: Scope,
    quantities: Mapping[str, Species],
    potential: Potential,
    current: Current,
    passage: Passage,
) -> _Side:
    ion = passage.ion
    beyond = mesh.whole - potential.region
    is_on_both_sides = bool(current.region & (ion.region & beyond))
    if is_on_both_sides and not ion.interfaces:
        raise InputError(
            f"{ion.name} lives on both sides of the membrane, and would diffuse through it; first seal it with "
            "add_interface, or confine it to the inside"
        )
    if passage.outside is None:
        if not is_on_both_sides:
            raise InputError(f"it needs outside= too: the concentration of {ion.name} there, such as '2 mM'")
        return _Side({ion.name: 1}, {ion.name: ion.region & beyond})
    if isinstance(passage.outside, str) and scope.kinds.get(passage.outside) == "species":
        other = quantities[passage.outside]
        volume = other.region if len(mesh.points) == 1 else other.region & beyond
        if other is ion or other.region.dimension != 3 or current.region - volume:
            raise InputError(f"{other.name} must be another species, in the volume outside, all along the membrane")
        return _Side({other.name: 1}, {other.name: volume})
    value = scope.read(passage.outside, ["time", "position"])
    what = f"the concentration outside, {quote(passage.outside)},"
    return _Side({}, {}, placement.non_negative(scope, value, Dimension(-3), what, current.region))
