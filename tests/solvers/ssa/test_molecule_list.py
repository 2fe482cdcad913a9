import numpy as np
import pytest

import rdmepar as rp
from benchmarks import published
from rdmepar.solvers.ssa.molecule_list.bounds import find_bounds
from rdmepar.solvers.ssa.solver import SsaSolver
from rdmepar.system.amounts import random_start
from rdmepar.system.compiler.build import build_system


def bounds_of(model):
    system = build_system(model)
    solver, state = SsaSolver(system, 1), random_start(system, 1)
    solver.start(0.0, state, None)
    return find_bounds(solver, state.counts, False)


def with_propensity(formula):
    model = rp.Model(rp.Mesh.line(1, 3))
    model.add_species("A", 1.0, 600)
    model.add_species("B", 1.0, 6)
    model.add_reaction("A -> 0", propensity=formula)
    return model


def test_a_bound_holds_for_all_counts_up_to_the_caps():
    bounds = bounds_of(with_propensity("A / (20 + A) * exp(-(B - 3)^2) + if(A == 77, 2, 0)"))
    for (most_a, most_b), bound in zip(bounds.caps, bounds.spontaneous[:, 0], strict=True):
        a, b = np.ogrid[1 : most_a + 1, : most_b + 1]
        assert (a / (20 + a) * np.exp(-((b - 3) ** 2)) + 2 * (a == 77)).max() <= bound < np.inf


def test_a_formula_that_might_turn_negative_is_left_to_the_other_kernel():
    assert bounds_of(with_propensity("A - B")) is None


def test_caps_fit_their_32_bits():
    model = rp.Model(rp.Mesh.from_volumes([1e-3, 1e3, 1e3], [(1, 2, 1e3)]))
    model.add_species("A", 1.0, [0, 50, 50])
    model.add_species("B", 1.0, [10_000, 500, 500])
    model.add_reaction("A + B -> A", 1e-12)
    assert bounds_of(model).caps.max() < 2**31


def test_the_list_is_left_once_its_molecules_are_gone():
    model = rp.Model(rp.Mesh.box(1, 4))
    model.add_species("A", 1.0, 100)
    model.add_reaction("A -> 0", 10)
    assert rp.simulate(model, [0.1], 1).stats["kernel"] == "molecule list"
    assert rp.simulate(model, [300], 1).stats["kernel"] == "counts"


@pytest.mark.parametrize(("name", "kernel"), [("hes1", "molecule list"), ("large_calcium", "bounded counts")])
def test_published_models_get_a_fast_kernel(name, kernel, quietly):
    model, end = getattr(published, name)()
    assert rp.simulate(model, [end / 20], 1, record=[]).stats["kernel"] == kernel


def test_a_huge_immobile_species_does_not_cost_the_list():
    model = with_propensity("0.01 * A")
    model.add_species("Mg", initial=3e8)
    model.add_reaction("A + Mg -> B", 1e-9)
    assert rp.simulate(model, [0.1], 1).stats["kernel"] == "molecule list"
