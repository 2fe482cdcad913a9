import itertools

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.run.loop import record
from rdmepar.solvers.nrm import calendar_queue, solver
from rdmepar.solvers.nrm.rate_units import reaction_units
from rdmepar.solvers.trajectory import Trajectory
from rdmepar.system.amounts import random_start
from rdmepar.system.compiler.build import build_system
from tests.support import binding


def stiff_and_growing():
    model = binding(rp.Mesh.box(1, 4), 20)
    model.add_species("X", 3.0)
    model.add_reaction("0 -> X", 1e5)
    model.add_reaction("X + C -> A + B", 300)
    return model


@pytest.mark.parametrize(
    "model, first",
    [
        (binding(rp.Mesh.ball(1, 0.3), 3000), 0.0),
        (binding(rp.Mesh.ball(1, 0.3), 3000), 2.0**27),  # so late that many points share a time
        (binding(), 0.0),
        (stiff_and_growing(), 0.0),
    ],
)
def test_time_and_counts_are_a_whole_checkpoint(model, first):
    system = build_system(model)
    whole, pieces = (Trajectory(system, solver.NrmSolver(system, 5), 5) for _ in range(2))
    state = random_start(system, 5)
    whole.start(first, state)
    whole.advance(first + 0.3)
    cuts = np.unique([0, *np.random.default_rng(1).uniform(0, 0.3, 30), 2**-8, 2**-3, 0.3])
    for start, stop in itertools.pairwise(first + cuts):
        pieces.start(start, state)
        pieces.advance(stop)
        state = pieces.state()
    np.testing.assert_array_equal(state.to_vector(), whole.state().to_vector())
    assert pieces.solver.firings == whole.solver.firings > 100


def test_a_queue_that_is_far_too_small_loses_nothing(monkeypatch):
    model = binding(rp.Mesh.ball(1, 0.3), 3000)
    expected = rp.simulate(model, [0.2], 1, "nrm")
    monkeypatch.setattr(solver, "make_calendar", lambda capacity, heap: calendar_queue.make_calendar(3, 1))
    np.testing.assert_array_equal(rp.simulate(model, [0.2], 1, "nrm")["A"], expected["A"])


def test_two_starts_of_one_seed_meet_and_stay_together():
    model = rp.Model()
    model.add_species("A")
    model.add_reaction("0 <-> A", (50, 1))
    system, ends = build_system(model), []
    for first in (0.0, 200.0):
        path = Trajectory(system, solver.NrmSolver(system, 1), 1)
        path.start(0.0, system.blank.with_counts(np.array([[first]])))
        ends.append(record(path, np.arange(30.0, 60), 59.0).totals)
    np.testing.assert_array_equal(*ends)


def test_a_slow_formula_is_not_sampled_at_the_pace_of_the_jumps():
    model = rp.Model(rp.Mesh.box(1, 4))
    model.add_species("A", 10, 5000)
    model.add_species("B", initial=100)
    model.add_reaction("B -> 0", propensity="B / 8192")
    assert np.all(reaction_units(build_system(model)) == 1 / 8192)


def test_the_store_grows_so_that_the_heap_stays_small():
    system = build_system(binding(rp.Mesh.ball(1, 0.3), 100_000))
    path = Trajectory(system, solver.NrmSolver(system, 1), 1)
    path.start(0.0, random_start(system, 1))
    path.advance(0.1)
    assert path.solver._calendar.cursor["heap_size"] < 50
