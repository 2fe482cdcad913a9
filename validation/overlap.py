"""Is parareal with overlap a true sample? python -m validation.overlap [RUNS]

Each model is run by `ssa`, by parareal, and by parareal with every join accepted, which shows what the check can see.
Slices and overlap are given outright, so that parareal speculates even where it would choose not to.
"""

import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

import rdmepar as rp
from rdmepar.methods.parareal.overlap.joins import JoinTest

SLICES = 6
BOUND = 4  # standard errors; one statistic in 16,000 passes it by chance


class Case(NamedTuple):
    model: rp.Model
    end: float
    overlap: float
    watched: str  # a species or a rule
    level: float  # whose first passage, upwards, is timed
    region: object = None


def binding():
    """Forgets quickly. One half of the box is watched, since its slowest mode is the last thing to be forgotten."""
    model = rp.Model(rp.Mesh.box((1, 1, 1), (3, 2, 2)))
    for name, molecules in ("A", 1000), ("B", 1000), ("C", 0):
        model.add_species(name, 1.0, molecules)
    model.add_reaction("A + B <-> C", (0.015, 10))
    return Case(model, 9, 0.3, "C", 245, model.mesh.whole.where(lambda x, y, z: x < 0.5))


def driven():
    """Never at rest, and with an event."""
    model = rp.Model(rp.Mesh.line(1, 8))
    model.add_species("A", 1.0)
    model.add_reaction("0 -> A", "800 * (1 + 0.5 * sin(t))")
    model.add_reaction("A -> 0", 4)
    model.add_event(4.1, remove={"A": 50})
    return Case(model, 18, 0.7, "A", 325)


def gene():
    model = rp.Model(rp.Mesh.line(1, 6))
    model.add_species("On", initial=[0, 0, 1, 0, 0, 0])
    model.add_species("Off")
    model.add_species("P", 0.1)
    model.add_reaction("On <-> Off", (0.02, 0.02))
    model.add_reaction("On -> On + P", 20)
    model.add_reaction("P -> 0", 0.1)
    return Case(model, 600, 30, "P", 200)


def front():
    model = rp.Model(rp.Mesh.line(40, 40))
    model.add_species("A", 1, lambda x, y, z: 30.0 * (x < 3))
    model.add_species("B", 1, lambda x, y, z: 30.0 * (x >= 3))
    model.add_reaction("A + B -> 2 A", 1 / 30)
    return Case(model, 18, 0.5, "A", 700)


def hidden():
    """A and B trade fast, and their noise hides the slow drift of their sum."""
    model = rp.Model()
    model.add_species("A", initial=1000)
    model.add_species("B", initial=1000)
    model.add_reaction("A <-> B", (2, 2))
    model.add_reaction("0 <-> A", (1, 0.001))
    model.add_rule("Sum", "A + B")
    return Case(model, 24, 1, "Sum", 2005)


CASES = {make.__name__: make for make in (binding, driven, gene, front, hidden)}


def paths(case, method, runs):
    """(run, time), at 8 times in each slice, of which the first two straddle its join; and the joins that passed."""
    length = case.end / SLICES
    offsets = np.append(case.overlap * np.array([0.75, 1.25]), np.linspace(1.25 * case.overlap, length, 7)[1:])
    times = (length * np.arange(SLICES)[:, None] + offsets).ravel()
    first = 10**6 * (method == "ssa")  # other seeds, or the first slices would be the same
    results = [rp.simulate(case.model, times, first + seed, method) for seed in range(runs)]
    passed = [passes for result in results if result.convergence for passes in result.convergence.passed]
    return np.array([result.total(case.watched, case.region) for result in results], float), passed


def statistics(values, centre, level):
    """For each run, numbers whose means are what is compared."""
    deviations = (values - centre).reshape(len(values), SLICES, -1)[:, 1:]
    before, after = deviations[..., 0], deviations[..., 1]
    return {
        "mean": deviations.mean(axis=(1, 2)),
        "variance": np.square(deviations).mean(axis=(1, 2)),
        "variance after a join": np.square(after).mean(axis=1),
        "covariance across a join": (before * after).mean(axis=1),
        "first passage": (np.maximum.accumulate(values, axis=1) < level).sum(axis=1),
    }


def scores(case, exact, runs):
    """The z-score of each statistic against the exact runs, and the share of the joins that passed."""
    values, passed = paths(case, rp.Parareal(SLICES, 1, overlap=case.overlap), runs)
    centre = np.concatenate([values, exact]).mean(axis=0)
    ours, theirs = (statistics(sample, centre, case.level) for sample in (values, exact))
    errors = {name: np.sqrt(ours[name].var() / runs + theirs[name].var() / len(exact)) for name in ours}
    return {name: (ours[name].mean() - theirs[name].mean()) / errors[name] for name in ours}, np.mean(passed)


def scores_with_every_join_accepted(case, exact, runs):
    with mock.patch.object(JoinTest, "mismatch", return_value=0.0):
        return scores(case, exact, runs)[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    runs, is_sound = int(sys.argv[1]) if sys.argv[1:] else 400, True
    print("| model | joins passed | z of mean, variance, variance after a join, covariance across it, first passage |")
    for name, make in CASES.items():
        case = make()
        exact = paths(case, "ssa", 2 * runs)[0]
        (found, share), blind = scores(case, exact, runs), scores_with_every_join_accepted(case, exact, runs // 2)
        worst = max(map(abs, blind.values()))
        listed = ", ".join(f"{z:.1f}" for z in found.values())
        print(f"| {name} | {share:.0%} | {listed} | worst with every join accepted: {worst:.1f} |", flush=True)
        is_sound &= max(map(abs, found.values())) < BOUND and (worst > BOUND or name in ("binding", "driven"))
    raise SystemExit(not is_sound)
