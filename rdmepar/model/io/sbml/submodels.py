"""The units that submodels state for themselves as a whole. Flattening a model of the package `comp` drops them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from rdmepar.errors import InputError, warn
from rdmepar.model.io.sbml.scales import Scales, dimension_of

_KINDS = ("Substance", "Time", "Volume", "Area", "Length")
_SIZES = {3: "Volume", 2: "Area", 1: "Length"}


class Stated(NamedTuple):
    prefix: str  # that flattening gives the submodel's names
    units: dict[str, Any]  # by kind: the name of a base unit, or a copy of a definition
    seconds: float | None  # in its unit of time
    converts_time: bool  # by a factor of its own, to that of the model above
    compartment_units: dict[str, float | None]  # in SI units; by species whose numbers are concentrations


def stated_units(model: Any, prefix: str = "", converts_time: bool = False) -> Iterator[Stated]:
    """Of each submodel, after the one that holds it."""
    plugin = model.getPlugin("comp")
    for submodel in plugin.getListOfSubmodels() if plugin else []:
        inner = submodel.getInstantiation()
        if inner is None:  # flattening will say why
            continue
        if inner.isSetConversionFactor():
            raise InputError(f"submodel {submodel.getId()!r} has a conversionFactor; put it into the stoichiometries")
        names = {kind: getattr(inner, f"get{kind}Units")() for kind in _KINDS}
        definitions = {kind: inner.getUnitDefinition(name) for kind, name in names.items() if name}
        found = {kind: names[kind] if one is None else one.clone() for kind, one in definitions.items()}
        seconds = Scales(inner, None).time if names["Time"] else None
        compartment_units = {
            species.getId(): _unit_of_compartment(inner, species)
            for species in inner.getListOfSpecies()
            if species.isSetInitialConcentration() or not species.getHasOnlySubstanceUnits()
        }
        converts = converts_time or submodel.isSetTimeConversionFactor()
        stated = Stated(f"{prefix}{submodel.getId()}__", found, seconds, converts, compartment_units)
        yield stated
        yield from stated_units(inner, stated.prefix, stated.converts_time)


def restore_units(model: Any, submodels: list[Stated]) -> None:
    """Give them to the species and compartments of the flat model that state none themselves."""
    for submodel in reversed(submodels):
        for species in model.getListOfSpecies():
            if species.getId().startswith(submodel.prefix) and not species.isSetSubstanceUnits():
                species.setSubstanceUnits(_name_in(model, submodel, "Substance"))
        for compartment in model.getListOfCompartments():
            if compartment.getId().startswith(submodel.prefix) and not compartment.isSetUnits():
                compartment.setUnits(_name_in(model, submodel, _SIZES.get(dimension_of(compartment), "Volume")))
        if submodel.converts_time and submodel.seconds and not model.isSetTimeUnits():
            raise InputError(
                f"submodel {submodel.prefix[:-2]!r} converts its time to that of the model, which has no unit; give "
                "the model timeUnits"
            )
    for submodel in submodels:
        _check_compartments(model, submodel)
        if submodel.seconds is None or submodel.converts_time:
            continue
        if not model.isSetTimeUnits():
            model.setTimeUnits(_name_in(model, submodel, "Time"))
            is_its_own = ("__" not in reaction.getId() for reaction in model.getListOfReactions())
            if submodel.seconds != 1 and any(is_its_own):
                warn(
                    f"the model states no timeUnits, so its own reactions take the {submodel.seconds:g} s of submodel "
                    f"{submodel.prefix[:-2]!r} as their unit too; state timeUnits if that is not meant"
                )
        if not math.isclose(submodel.seconds, seconds := Scales(model, None).time):
            raise InputError(
                f"submodel {submodel.prefix[:-2]!r} counts time in units of {submodel.seconds:g} s, and the rest "
                f"of the model in {seconds:g} s; give the submodel a timeConversionFactor, or both one unit"
            )


def _unit_of_compartment(model: Any, species: Any) -> float | None:
    """In SI units; None if the model does not say."""
    compartment = model.getCompartment(species.getCompartment())
    if compartment is None:
        return None
    name = compartment.getUnits() or getattr(model, f"get{_SIZES.get(dimension_of(compartment), 'Volume')}Units")()
    definition = model.getUnitDefinition(name)
    if definition is None:
        return {"litre": 1e-3, "metre": 1.0}.get(name)
    size = 1.0
    for part in definition.getListOfUnits():
        base = 1e-3 if part.isLitre() else 1.0
        size *= (base * part.getMultiplier() * 10.0 ** part.getScale()) ** part.getExponentAsDouble()
    return size


def _check_compartments(model: Any, submodel: Stated) -> None:
    """Flattening does not convert a concentration when its compartment is replaced."""
    for name, before in submodel.compartment_units.items():
        species = model.getSpecies(submodel.prefix + name)
        after = None if species is None else _unit_of_compartment(model, species)
        if before and after and not math.isclose(before, after):
            raise InputError(
                f"the compartment of {name!r} in submodel {submodel.prefix[:-2]!r} is replaced by one with another "
                "unit, which would change its concentration; give both one unit"
            )


def _name_in(model: Any, submodel: Stated, kind: str) -> str:
    """Of one of a submodel's units, which is defined in the flat model if need be; empty if it states none."""
    unit = submodel.units.get(kind, "")
    if isinstance(unit, str):
        return unit
    name = f"{submodel.prefix}unit_of_{kind.lower()}"
    if model.getUnitDefinition(name) is None:
        definition = model.createUnitDefinition()
        definition.setId(name)
        for part in unit.getListOfUnits():
            copy = definition.createUnit()
            copy.setKind(part.getKind())
            copy.setExponent(part.getExponentAsDouble())
            copy.setScale(part.getScale())
            copy.setMultiplier(part.getMultiplier())
    return name
