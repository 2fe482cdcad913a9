"""The iteration alone, on x' = -x."""

import math

import numpy as np
import pytest

from rdmepar.methods.parareal.convergence import Convergence, StoppingRule
from rdmepar.methods.parareal.iteration import Fine, Iteration, Problem
from rdmepar.methods.parareal.schedule import replay
from rdmepar.workers import open_workers

STEP, SLICES = 0.5, 10


def decay(calls, n, state):
    calls.append(n)
    return Fine(state * math.exp(-STEP), 1.0, output=n)


class Decay(Problem):
    fine = staticmethod(decay)

    def __init__(self):
        self.iterates = []

    def coarse(self, n, state):
        return state / (1 + STEP)

    def observe(self, iterate):
        self.iterates.append(np.concatenate(iterate))


def solve(problem, tolerance=0, iterations=SLICES, workers=1):
    calls = []
    with open_workers(calls, workers, None, SLICES) as pool:
        return *Iteration(problem, np.ones(1), SLICES, StoppingRule(tolerance, 0), iterations).run(pool), calls


@pytest.mark.parametrize("workers", [1, 3])
def test_iterates_are_those_of_the_closed_form(workers):
    results, history, _ = solve(problem := Decay(), workers=workers)
    coarse, gap = 1 / (1 + STEP), math.exp(-STEP) - 1 / (1 + STEP)
    for k, iterate in enumerate(problem.iterates):
        expected = [sum(math.comb(n, j) * gap**j * coarse ** (n - j) for j in range(k + 1)) for n in range(SLICES + 1)]
        np.testing.assert_allclose(iterate, expected, rtol=1e-12)
    assert history.status == "exact" and [result.output for result in results] == list(range(SLICES))


def test_after_k_iterations_k_slices_are_exact_and_are_not_run_again():
    *_, calls = solve(problem := Decay(), iterations=3)
    serial = np.cumprod([1] + [math.exp(-STEP)] * SLICES)
    for k, iterate in enumerate(problem.iterates):
        assert (iterate == serial).tolist() == [n <= k for n in range(SLICES + 1)]
    assert calls == [*range(10), *range(1, 10), *range(2, 10)]


def test_the_serial_path_is_a_fixed_point():
    problem = Decay()
    problem.coarse = lambda n, state: state * math.exp(-STEP)
    problem.correct = lambda fine, new, old: new if fine is old else fine + (new - old)
    _, history, calls = solve(problem)
    assert (history.status, history.iterations, len(calls)) == ("exact", 1, SLICES)


def test_statuses():
    assert solve(Decay(), 1e-3)[1].status == "within tolerance"
    history = solve(Decay(), 1e-9, iterations=2)[1]
    assert history.status == "out of iterations" and "max_iterations" in history.complaint()
    plateau = Convergence(residuals=[1, 0.2, *[0.19, 0.21] * 3], mismatches=[1])
    plateau.status = StoppingRule(0.01, 0).verdict(plateau)
    assert plateau.status == "stalled" and "tolerance" in plateau.complaint()


def test_a_failure_from_a_false_start_does_not_count():
    problem, serial = Decay(), np.cumprod([1] + [math.exp(-STEP)] * SLICES)
    problem.fine = lambda calls, n, state: decay(calls, n, state)._replace(
        failure=None if n != 3 or state == serial[3] else ValueError()
    )
    assert solve(problem, 1e-2)[1].iterations == 4


@pytest.mark.parametrize(
    ("coarse", "workers", "expected"),
    [(0, 1, 16), (0, 2, 8), (0, 8, 2), (0, 512, 2), (0.01, 8, 2.09), (10, 8, 240)],
)
def test_replay(coarse, workers, expected):
    assert replay(np.ones((2, 8)), np.full((3, 8), coarse), workers) == pytest.approx(expected, abs=0.015)
