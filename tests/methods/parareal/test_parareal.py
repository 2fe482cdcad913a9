import runpy
import sys

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.methods.parareal.correction import Corrector
from rdmepar.system.amounts import random_start
from rdmepar.system.compiler.build import build_system
from tests.support import ROOT, assert_same, binding
from validation import parareal_bias

TIMES = np.linspace(0, 1, 14)


@pytest.mark.parametrize("mesh", [None, rp.Mesh.ball(1, 0.25)], ids=["mixed", "3-D"])
@pytest.mark.parametrize(("slices", "workers"), [(1, 1), (3, 2), (8, 1), (13, 3)])
def test_with_no_tolerance_it_is_serial_nrm_bit_for_bit(mesh, slices, workers):
    model = binding(mesh)
    serial, sliced = rp.simulate(model, TIMES, 4, "nrm"), rp.simulate(model, TIMES, 4, rp.Parareal(slices, workers, 0))
    assert_same(sliced, serial)
    assert sliced.convergence.status == "exact" and sliced.stats["events"] == serial.stats["events"]


@pytest.mark.parametrize("options", [{"overlap": 0}, {"streams": "clock", "average": 0.5, "tolerance": 0.02}])
def test_the_result_does_not_depend_on_the_workers(options):
    one, three = (rp.simulate(binding(rp.Mesh.box(1, 3)), 5 * TIMES, 4, rp.Parareal(10, n, **options)) for n in (1, 3))
    assert_same(one, three)
    assert one.convergence.residuals == three.convergence.residuals and one.convergence.iterations > 1


@pytest.mark.parametrize("iterations", [1, 3])
def test_a_run_that_did_not_converge_says_so_everywhere(iterations):
    model = binding(rp.Mesh.ball(1, 0.3))
    with pytest.warns(rp.ConvergenceWarning, match="max_iterations"):
        result = rp.simulate(model, TIMES, 1, rp.Parareal(13, 1, 0, iterations, reference=True), output="run.vtkhdf")
    history = rp.load_result("run.vtkhdf").convergence
    assert history.status == "out of iterations" and "did not converge" in result.summary()
    assert (len(history.residuals), len(history.errors), history.slice_seconds.shape) == (
        iterations,
        iterations + 1,
        (iterations, 13),
    )
    assert not history.joins[: iterations - 1].any() and history.joins[iterations - 1] > 0
    np.testing.assert_array_equal(
        result["A"][: iterations + 1], rp.simulate(model, TIMES, 1, "nrm")["A"][: iterations + 1]
    )
    assert np.all(result.total("A") + result.total("C") == 200) and result["A"].min() >= 0


def test_the_summary_is_plain_about_speed():
    summary = rp.simulate(binding(), TIMES, 1, rp.Parareal(workers=1, overlap=0)).summary()
    assert "a serial run would be faster" in summary and "on 512 workers" in summary


@pytest.mark.parametrize("whole", [True, False])
def test_corrections_keep_every_conservation_law(whole):
    with pytest.warns(rp.RdmeparWarning, match="separate parts"):
        mesh = rp.Mesh.from_arrays([0, 1, 2, 5, 6], [[0, 1], [1, 2], [3, 4]])
    model = rp.Model(mesh)
    for name, diffusion, initial in [("A", 1, 30), ("D", 1, 2), ("Off", 0, [1] * 5), ("On", 0, 0)]:
        model.add_species(name, diffusion, initial)
    model.add_reaction("2 A <-> D", (1, 1))
    model.add_reaction("Off + D <-> On", (1, 1))
    system, random = build_system(model), np.random.default_rng(1)
    correct, fine = Corrector(system, whole), random_start(system, 1)

    def conserved(state):
        a, d, off, on = state.counts.T
        return [*np.add.reduceat(a + 2 * d + 2 * on, [0, 3]), *(off + on)]

    for _ in range(200):
        state = correct(fine, *map(fine.from_vector, random.uniform(0, 6, (2, fine.size))))
        assert state.counts.min() >= 0 and conserved(state) == pytest.approx(conserved(fine), abs=1e-9)
        assert not whole or np.all(state.counts % 1 == 0)
    assert not np.array_equal(state.counts, fine.counts)
    np.testing.assert_array_equal(correct(fine, state, state).counts, fine.counts)


def test_a_correction_takes_molecules_from_where_it_says_even_if_most_subvolumes_there_are_empty():
    model = rp.Model(rp.Mesh.line(1, 200))
    model.add_species("A", 1)
    fine = np.concatenate([np.arange(100) % 5 == 0, np.full(100, 10.0)])
    change = np.repeat([-0.1, 0.1], 100)
    system = build_system(model)
    counts = Corrector(system, whole=True)(*map(system.blank.from_vector, (fine, change, 0 * change))).counts
    assert counts.min() == 0 and [counts[:100].sum(), counts[100:].sum()] == [10, 1010]


def test_the_rule_on_the_mismatch_is_not_fooled_by_a_slow_random_walk():
    """One iteration's jumps are small beside the counts, but are all of the variance."""
    model = rp.Model()
    model.add_species("A", initial=10_000)
    model.add_reaction("0 -> A", 100)
    model.add_reaction("A -> 0", propensity=100)
    assert_same(rp.simulate(model, TIMES, 1, rp.Parareal(20, 1, overlap=0)), rp.simulate(model, TIMES, 1, "nrm"))


@pytest.mark.slow
def test_the_rule_on_the_mismatch_neither_revives_the_extinct_nor_repeats_an_event():
    logistic, decay = rp.Model(), rp.Model()
    logistic.add_species("A", initial=8)
    for equation, rate in {"A -> 2 A": 2, "A -> 0": 1, "2 A -> A": 1 / 8}.items():
        logistic.add_reaction(equation, rate)
    decay.add_species("A", initial=1000)
    decay.add_species("B", initial=100)
    decay.add_reaction("A -> 0", 0.02)
    decay.add_event(when="A < 500", add={"B": 100})
    for seed in range(1, 61):
        assert rp.simulate(decay, [100], seed, rp.Parareal(workers=1, overlap=0)).total("B") == [200]
    for seed in range(1, 7):
        is_extinct = rp.simulate(logistic, range(201), seed, rp.Parareal(workers=1, overlap=0)).total("A") == 0
        assert np.all(np.diff(is_extinct.astype(int)) >= 0)


@pytest.mark.slow
def test_the_rule_on_the_mismatch_does_not_bias_an_ensemble():
    (means, _), (variances, _), iterations = parareal_bias.scores(150)
    assert len(means) > 30 and np.abs([means, variances]).max() < 4
    assert np.mean(iterations) < 4


def test_a_slice_hands_on_its_time_average():
    model = rp.Model()
    model.add_species("A")
    model.add_reaction("0 <-> A", (40, 1))
    method = rp.Parareal(1, 1, 0, streams="clock", average=0.25, reference=True)
    result = rp.simulate(model, np.linspace(3, 4, 20_001), 1, method)
    assert result.convergence.iterates[-1, -1, 0] == pytest.approx(result.total("A").mean(), abs=0.01)


@pytest.mark.parametrize(
    ("options", "after", "bound"), [({}, 2, 0.05), ({"streams": "clock", "average": 0.25}, 4, 0.01)]
)
@pytest.mark.slow
def test_the_papers_five_cells(options, after, bound, monkeypatch, quietly):
    monkeypatch.setattr(sys, "path", [str(ROOT / "examples/paper"), *sys.path])
    model = runpy.run_path(ROOT / "examples/paper/five_cells.py")["five_cells"](25)
    method = rp.Parareal(50, 1, 0, after, reference=True, **options)
    assert (
        np.median([rp.simulate(model, [1], seed, method).convergence.errors[after] for seed in range(1, 21)]) <= bound
    )


@pytest.mark.parametrize(
    "options",
    [
        {"slices": 0},
        {"workers": 1.5},
        {"tolerance": -1},
        {"streams": "clocks"},
        {"average": 0.5},
        {"average": 2, "streams": "clock"},
    ],
)
def test_bad_options(options):
    with pytest.raises(rp.InputError):
        rp.Parareal(**options)
