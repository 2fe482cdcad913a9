"""`pde` at 1 fL against libRoadRunner: python -m validation.biomodels FOLDER_OR_ARCHIVE [EVERY]

It needs `pip install libroadrunner`.
A model matches if every species, and all else that has a rate rule, is within 1% of its own largest value,
at 21 times up to 10 of the file's time units.
"""

import collections
import re
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import libsbml
import multiprocess
import numpy as np

import rdmepar as rp
from rdmepar.model.io.sbml.document import load
from rdmepar.model.io.sbml.scales import Scales

END, BOUND, SECONDS = 10, 0.01, 120


def reference(path, names, tolerance):
    """(time, species): amounts."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, 1e-6 * tolerance
    runner.integrator.maximum_num_steps = 200_000
    return np.array(runner.simulate(0, END, 21, selections=names))


def largest_gap(first, second):
    """Species that are next to nothing beside the largest are held to its scale."""
    largest = np.abs(second).max(axis=0)
    return (np.abs(first - second) / (largest + 1e-9 * largest.max() + 1e-300)).max()


def verdict(path):
    warnings.simplefilter("ignore")
    try:
        model, document = rp.read_sbml(path, volume="1 fL"), load(path)
        sbml, scales = document.getModel(), Scales(document.getModel(), None)
        result = rp.simulate(model, np.linspace(0, END * scales.time, 21), method="pde")
    except rp.InputError as error:
        return "refused", re.sub(r"'.*?'|\(.*?\)|-?\d[\d.e+-]*", "_", str(error).rpartition(": ")[2])[:60]
    species = [one for one in sbml.getListOfSpecies() if one.getId() in result.species]
    names = [one.getId() for one in species] + list(model.variables)
    try:
        theirs = reference(path, names, 1e-9)
    except RuntimeError:
        return "differs", "libRoadRunner fails on it"
    ours = np.column_stack([result.total(name) for name in names]).astype(float)
    if species:
        amounts = ours[:, : len(species)]
        amounts /= [scales.substance(one) for one in species]
        home = sbml.getCompartment(species[0].getCompartment())
        if home.isSetSize():
            amounts *= home.getSize() * scales.size(home) / model.species[names[0]].sizes[0]
        else:
            amounts *= theirs[:, : len(species)].max() / amounts.max()

    def gap(first, second):
        """Amounts and parameters have different units, so neither sets the scale of the other."""
        groups = zip(np.hsplit(first, [len(species)]), np.hsplit(second, [len(species)]), strict=True)
        return max(largest_gap(*pair) for pair in groups if pair[0].size)

    if gap(ours, theirs) <= BOUND:
        return "matches", ""
    counted = theirs[:, [name not in model.continuous for name in names]]
    if not np.isfinite(theirs).all() or (counted < -1e-6 * np.abs(counted).max(axis=0)).any():
        return "differs", "libRoadRunner lets an amount go negative, and molecules cannot"
    if any("time ==" in libsbml.formulaToL3String(one.getTrigger().getMath()) for one in sbml.getListOfEvents()):
        return "differs", "libRoadRunner steps over an event that holds for an instant"
    if gap(reference(path, names, 1e-5), theirs) > BOUND / 3:
        return "differs", "libRoadRunner's own answer moves with its tolerance"
    return "differs", f"unexplained, by {gap(ours, theirs):.2g}"


def sbml_files(source, scratch):
    if source.is_file():
        with tarfile.open(source) as archive:
            archive.extractall(scratch, filter="data")
    return sorted((Path(scratch) if source.is_file() else source).rglob("*.xml"))


if __name__ == "__main__":
    scratch, found = tempfile.TemporaryDirectory(), collections.defaultdict(list)
    paths = sbml_files(Path(sys.argv[1]), scratch.name)[:: int(sys.argv[2]) if sys.argv[2:] else 1]
    with multiprocess.Pool() as pool:
        for path, waiting in [(path, pool.apply_async(verdict, (path,))) for path in paths]:
            try:
                found[waiting.get(SECONDS)].append(path.stem)
            except multiprocess.TimeoutError:
                found["differs", "too slow"].append(path.stem)
    for (outcome, reason), stems in sorted(found.items(), key=lambda item: (item[0][0], -len(item[1]))):
        print(f"{len(stems)} {outcome}: {reason}", *(stem[-4:] for stem in stems[: 20 * (outcome != "matches")]))
    print(f"{len(found['matches', '']) / len(paths):.1%} of {len(paths)} match")
    raise SystemExit(len(found["matches", ""]) < 0.88 * len(paths))
