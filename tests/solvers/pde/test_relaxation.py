"""Block Gauss-Seidel solves the same equations as a sparse LU."""

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.solvers.pde import sparse
from rdmepar.solvers.pde.chunked.relaxation import Relaxation
from rdmepar.solvers.pde.reactions import reactions_of
from rdmepar.solvers.pde.rosenbrock import Accuracy
from rdmepar.system.compiler.build import build_system
from validation import random_models


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shift", [0.5, 300])
def test_it_agrees_with_the_direct_solver(seed, shift):
    mesh = random_models.with_halves(rp.Mesh.box(1, 6))
    system = build_system(random_models.declare(random_models.random_recipe(seed), mesh, uneven=True))
    random = np.random.default_rng(seed)
    x, b = (random.uniform(1, 2, system.shape) * system.sizes * 30 for _ in range(2))
    found = []
    for make in (lambda *given: Relaxation(*given, Accuracy(1e-5, 1e-7)), sparse.Direct):
        problem = make(system, reactions_of(system, system.expected_start))
        rates, by_time, solution = np.zeros(x.size), np.zeros(x.size), shift * b.ravel()
        problem.rates(0.7, x.ravel(), rates)
        problem.linearise(0.7, x.ravel(), shift, by_time)
        problem.solve(solution)
        found.append([rates, by_time, solution])
    for ours, direct in zip(*found, strict=True):
        np.testing.assert_allclose(ours, direct, rtol=1e-4, atol=1e-4 * np.abs(direct).max())
