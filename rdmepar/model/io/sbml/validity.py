"""libSBML's consistency checks. Many published files break rules that change no result, and those are let through."""

from typing import Any

from rdmepar.errors import InputError

# The rules of the specification that leave a model's meaning in doubt, by libSBML's names for them.
_DECISIVE = (
    "DuplicateComponentId",
    "DuplicateUnitDefinitionId",
    "DuplicateLocalParameterId",
    "MultipleAssignmentOrRateRules",
    "MultipleEventAssignmentsForId",
    "EventAndAssignmentRuleForId",
    "InvalidInitAssignSymbol",
    "MultipleInitAssignments",
    "InitAssignmentAndRuleForSameId",
    "InvalidAssignRuleVariable",
    "InvalidRateRuleVariable",
    "InvalidEventAssignmentVariable",
    "NonBoundarySpeciesAssignedAndUsed",
    "NonConstantSpeciesUsed",
    "BothAmountAndConcentrationSet",
    "BothStoichiometryAndMath",
    "InvalidCiInLambda",
    "InvalidSpeciesSusbstanceUnits",
    "Invalid3DCompartmentUnits",
    "Invalid2DCompartmentUnits",
    "InvalidSubstanceRedefinition",
    "InvalidAreaRedefinition",
    "InvalidTimeRedefinition",
    "InvalidVolumeRedefinition",
    "L3TimeUnitsOnModel",
    "L3VolumeUnitsOnModel",
    "L3AreaUnitsOnModel",
)
_RUN = ("IDENTIFIER_CONSISTENCY", "GENERAL_CONSISTENCY")
# Formulas are checked as they are translated. The others say nothing of what a run gives.
_LEFT_OUT = ("MATHML_CONSISTENCY", "UNITS_CONSISTENCY", "SBO_CONSISTENCY", "OVERDETERMINED_MODEL", "MODELING_PRACTICE")


def check_consistency(document: Any, libsbml: Any) -> None:
    decisive = {getattr(libsbml, name) for name in _DECISIVE}
    for category in _RUN:  # one at a time, as libSBML stops after the first that has any error
        for other in (*_RUN, *_LEFT_OUT):
            document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{other}"), other == category)
        document.getErrorLog().clearLog()
        document.checkConsistency()
        for error in map(document.getError, range(document.getNumErrors())):
            if error.getErrorId() in decisive:
                raise refusal(error)


def refusal(error: Any) -> InputError:
    detail = " ".join(error.getMessage().split())[-300:]
    return InputError(f"line {error.getLine()} is not valid SBML: {error.getShortMessage()} ({detail})")
