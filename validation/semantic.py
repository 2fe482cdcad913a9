"""`pde` on the semantic cases of the SBML test suite: python -m validation.semantic FOLDER [EVERY]

FOLDER is `cases/semantic` of sbmlteam/sbml-test-suite. A case passes within the suite's own tolerances.
"""

import collections
import re
import sys
import tempfile
import warnings
from pathlib import Path

import libsbml
import multiprocess
import numpy as np

import rdmepar as rp
from rdmepar.model.io.sbml.document import load
from rdmepar.model.io.sbml.scales import Scales, dimension_of

SECONDS = 60


def settings_of(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    return {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}


def names_in(listed):
    return [name.strip() for name in listed.split(",") if name.strip()]


def with_probes(document, settings):
    """Return the model's text, with a rule for each column of the results, in the file's own units."""
    sbml = document.getModel()
    for index, name in enumerate(names_in(settings["variables"])):
        formula = libsbml.ASTNode(libsbml.AST_NAME)
        formula.setName(name)
        species = sbml.getSpecies(name)
        if species and dimension_of(sbml.getCompartment(species.getCompartment())) > 0:
            wants_amount = name in names_in(settings["amount"])
            if wants_amount != species.getHasOnlySubstanceUnits():
                operation = "*" if wants_amount else "/"
                formula = libsbml.parseL3FormulaWithModel(f"{name} {operation} {species.getCompartment()}", sbml)
        parameter = sbml.createParameter()
        parameter.setId(f"probe_{index}")
        parameter.setConstant(False)
        rule = sbml.createAssignmentRule()
        rule.setVariable(f"probe_{index}")
        rule.setMath(formula)
    return libsbml.writeSBMLToString(document)


def verdict(case):
    warnings.simplefilter("ignore")
    settings = settings_of(case)
    if not settings.get("duration"):
        return "refused", "a steady state of flux balance, and no time course"
    expected = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    times = float(settings["start"]) + np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    try:
        document = load(max(case.glob("*-sbml-l?v?.xml")))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "probed.xml")
            path.write_text(with_probes(document, settings))
            model = rp.read_sbml(path, volume="1 fL")
        seconds = Scales(document.getModel(), None).time
        result = rp.simulate(model, times * seconds, method=rp.Pde(rtol=1e-9, atol=1e-12))
    except rp.InputError as error:
        return "refused", re.sub(r"'.*?'|\(.*?\)|-?\d[\d.e+-]*", "_", str(error).rpartition(": ")[2])[:60]
    found = np.column_stack([result.total(f"probe_{index}") for index in range(expected.shape[1] - 1)])
    is_close = np.isclose(found, expected[:, 1:], float(settings["relative"]), float(settings["absolute"]), True)
    if is_close.all():
        return "passes", ""
    if np.any((expected[:, 1:] < 0) & (found >= -1e-9) & ~is_close):
        return "differs", "the suite lets an amount go negative, and molecules cannot"
    return "differs", "otherwise"


if __name__ == "__main__":
    every = int(sys.argv[2]) if sys.argv[2:] else 1
    cases = sorted(path.parent for path in Path(sys.argv[1]).glob("*/*-settings.txt"))[::every]
    found = collections.defaultdict(list)
    with multiprocess.Pool() as pool:
        for case, waiting in [(case, pool.apply_async(verdict, (case,))) for case in cases]:
            try:
                found[waiting.get(SECONDS)].append(case.name)
            except multiprocess.TimeoutError:
                found["differs", "too slow"].append(case.name)
            except Exception as error:
                found["crashes", repr(error)[:80]].append(case.name)
    for (outcome, reason), names in sorted(found.items(), key=lambda item: (item[0][0], -len(item[1]))):
        shown = {"passes": 0, "refused": 4}.get(outcome, len(names))
        print(f"{len(names)} {outcome}: {reason}", *names[:shown])
    print(f"{len(found['passes', '']) / len(cases):.1%} of {len(cases)} pass")
