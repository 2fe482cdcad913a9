"""What an SBML model's units are worth in molecules, micrometres and seconds."""

import math
from typing import Any

import libsbml

from rdmepar import units
from rdmepar.errors import InputError

_BASE = {"mole": units.AVOGADRO, "avogadro": units.AVOGADRO, "item": 1, "dimensionless": 1, "second": 1}
_BASE |= {"litre": 1e15, "liter": 1e15, "metre": 1e6, "meter": 1e6}
_DEFAULTS = {"substance": units.AVOGADRO, "volume": 1e15, "area": 1e12, "length": 1e6, "time": 1}
_LENGTHS = {"litre": 3, "liter": 3, "volume": 3, "area": 2, "metre": 1, "meter": 1, "length": 1}
_SIZES = {3: "volume", 2: "area", 1: "length"}


class Scales:
    def __init__(self, model: Any, substance_unit: str | None) -> None:
        self._model = model
        self.factor = 1.0  # on all amounts and sizes
        self._substance = None if substance_unit is None else units.unit_size(substance_unit, units.COUNT)
        is_level_2 = model.getLevel() == 2
        self._model_substance = "substance" if is_level_2 else model.getSubstanceUnits()
        self.guesses_substance = (
            not self._model_substance
            and self._substance is None
            and any(not species.isSetSubstanceUnits() for species in model.getListOfSpecies())
        )
        self.time = self._worth(model.getTimeUnits() or "time")
        for species in model.getListOfSpecies():  # level 2, versions 1 and 2; simulators disagree on what it does
            own = species.getSpatialSizeUnits()
            home = model.getCompartment(species.getCompartment())
            if own and home and not math.isclose(self._worth(own), self.size(home)):
                raise InputError(
                    f"the spatialSizeUnits of species {species.getId()!r} are not those of its compartment; "
                    "give its concentration in the compartment's units"
                )

    def substance(self, species: Any) -> float:
        return self.factor * (
            self._substance or self._worth(species.getSubstanceUnits() or self._model_substance or "item")
        )

    def extent(self, species: list[Any]) -> float:
        """For a reaction among these species. SBML adds a law's value to their amounts as it stands."""
        worths = {self.substance(one) for one in species}
        if len(worths) > 1:
            raise InputError("its species are counted in different units; give them one, or pass substance_unit")
        return worths.pop()

    def size(self, compartment: Any) -> float:
        kind = _SIZES.get(dimension_of(compartment), "volume")
        return self.factor * self._worth(
            compartment.getUnits() or getattr(self._model, f"get{kind.title()}Units")() or kind
        )

    def of_parameter(self, parameter: Any) -> units.Quantity | None:
        """What 1 of a parameter's own unit is; None if it has none, or none that we can be sure of."""
        name = parameter.getUnits()
        if not name or self._substance is not None:
            return None
        try:
            worth = self._worth(name)
        except InputError:
            return None
        definition = self._model.getUnitDefinition(name)
        powers = [(name, 1.0)]
        if definition is not None:
            listed = definition.getListOfUnits()
            powers = [(libsbml.UnitKind_toString(unit.getKind()), unit.getExponentAsDouble()) for unit in listed]
        length = sum(_LENGTHS.get(kind, 0) * power for kind, power in powers)
        time = sum(power for kind, power in powers if kind in ("second", "time"))
        return units.Quantity(worth, units.Dimension(length, time))

    def _worth(self, name: str) -> float:
        definition = self._model.getUnitDefinition(name)
        if definition is None:
            return _known(name, _BASE | _DEFAULTS)
        worth = 1.0
        for unit in definition.getListOfUnits():
            base = _known(libsbml.UnitKind_toString(unit.getKind()), _BASE)
            worth *= (unit.getMultiplier() * 10.0 ** unit.getScale() * base) ** unit.getExponentAsDouble()
        if not 0 < worth < 1e100:
            raise InputError(f"the unit {name!r} has no usable size; check its definition")
        return worth


def dimension_of(compartment: Any) -> int:
    stated = compartment.getSpatialDimensionsAsDouble()
    return int(stated) if stated in (0, 1, 2) else 3


def _known(name: str, table: dict[str, float]) -> float:
    if name not in table:
        raise InputError(f"the unit {name!r} cannot be turned into molecules, um and s; use mole or item for amounts")
    return table[name]
