import gc

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.linalg

import rdmepar as rp
from rdmepar.model import equation
from tests.support import EXACT_METHODS, assert_same, binding


def test_output_times():
    assert rp.simulate(binding(), [10, "0.5 min"], 1).times.tolist() == [10, 30]
    assert rp.simulate(binding(), range(3), 1)["A"].shape == (3, 1)


@pytest.mark.parametrize(
    "times", [[-5, 0, 5], [], [1, 1], [2, 1], [np.nan], np.array([np.inf]), 5, "5", [[1]], ["1 um"]]
)
def test_bad_times(times):
    with pytest.raises(rp.InputError):
        rp.simulate(binding(), times)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": -1}, "seed"),
        ({"seed": "a"}, "seed"),
        ({"method": "nmr"}, "did you mean 'nrm'"),
        ({"record": ["D"]}, "species"),
        ({"resume": True}, "output"),
        ({"output": "a.txt"}, ".vtkhdf"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(rp.InputError, match=words):
        rp.simulate(binding(), [1], **options)


def test_outputs_too_large_for_memory_are_refused_at_once():
    with pytest.raises(rp.InputError, match="GB.*output="):
        rp.simulate(binding(rp.Mesh.box(1, 20)), np.arange(10**7))


@pytest.mark.parametrize("method", [*EXACT_METHODS, "parareal"])
def test_a_run_with_no_seed_can_be_repeated(method):
    model = binding(rp.Mesh.box(1, 3))
    first, second = (rp.simulate(model, [0.5], method=method) for _ in range(2))
    assert first.seed != second.seed
    assert_same(rp.simulate(model, [0.5], first.seed, method), first)


def test_the_default_is_ssa_and_the_summary_names_its_kernel():
    assert "ssa (one subvolume" in rp.simulate(binding(), [1]).summary()
    assert "ssa (molecule list" in rp.simulate(binding(rp.Mesh.box(1, 4), 2000), [0.01]).summary()
    assert "ssa (bounded counts" in rp.simulate(binding(rp.Mesh.box(1, 4), 10**9, 1e-9), [1e-8]).summary()


def test_recording_less_changes_nothing_else():
    model = binding(rp.Mesh.box(1, 3))
    whole, part = rp.simulate(model, [1], 1), rp.simulate(model, [1], 1, record=["B"])
    np.testing.assert_array_equal(part.totals, whole.totals)
    np.testing.assert_array_equal(part["B"], whole["B"])
    with pytest.raises(rp.InputError, match="record="):
        part["A"]


def test_a_run_starts_from_an_earlier_result():
    model = binding(rp.Mesh.box(1, 3))
    rp.simulate(model, [1], 1, record=[], output="first.vtkhdf")
    model.add_species("New", initial=7)
    later = rp.simulate(model, [0, 1], 1, start=rp.load_result("first.vtkhdf"))
    np.testing.assert_array_equal(later["C"][0], rp.simulate(binding(model.mesh), [1], 1)["C"][0])
    assert later.total("New").tolist() == [7, 7]
    with pytest.raises(rp.InputError, match="another mesh"):
        rp.simulate(binding(), [1], start=later)


def test_a_continued_run_meets_new_random_numbers():
    model = rp.Model()
    model.add_species("A")
    model.add_reaction("0 -> A", 1e6)
    first = rp.simulate(model, [1], 1)
    assert rp.simulate(model, [1], 1, start=first).total("A") != 2 * first.total("A")


SIDES = st.dictionaries(st.sampled_from("ABC"), st.integers(1, 2), max_size=2)
# No reaction makes more than it takes, except from nothing, so no count explodes.
REACTIONS = st.tuples(SIDES, SIDES, st.floats(0.1, 3)).filter(
    lambda r: r[0] != r[1] and (not r[0] or sum(r[1].values()) <= sum(r[0].values()))
)
MESHES = st.sampled_from([None, rp.Mesh.line(1, 4), rp.Mesh.box((1, 1), 3), rp.Mesh.ball(1, 0.7)])


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(
    MESHES,
    st.lists(REACTIONS, max_size=4),
    st.lists(st.sampled_from([0, 0.3, 2]), min_size=3, max_size=3),
    st.integers(0, 2**70),
)
def test_random_models(quietly, mesh, reactions, diffusion, seed):
    model = rp.Model(mesh)
    for name, constant, initial in zip("ABC", diffusion, [40, 9, 0], strict=True):
        model.add_species(name, constant, initial)
    for reactants, products, rate in reactions:
        model.add_reaction(equation.write(reactants, products), rate)
    changes = [
        [products.get(name, 0) - reactants.get(name, 0) for name in "ABC"] for reactants, products, _ in reactions
    ]
    laws, times = scipy.linalg.null_space([*changes, [0, 0, 0]]), np.linspace(0, 1, 6)
    methods = [
        "nrm",
        rp.Parareal(4, 1, 0),
        rp.Parareal(5, 1, max_iterations=2),
        rp.Parareal(5, 1, streams="clock"),
        "ssa",
        "pde",
    ]
    results = [rp.simulate(model, times, seed, method) for method in methods]
    assert_same(results[0], results[1])
    for result in results:
        assert min(result[name].min() for name in "ABC") >= 0
        np.testing.assert_allclose((result.totals - [40, 9, 0]) @ laws, 0, atol=1e-7)
    results[seed % 6].save("saved.vtkhdf")
    assert_same(rp.load_result("saved.vtkhdf"), results[seed % 6])


def test_an_event_that_would_never_come_is_pointed_out():
    model = binding()
    model.add_event("5 min", add={"A": 10})
    with pytest.warns(rp.RdmeparWarning, match="due at 300 s, after the run ends at 10 s"):
        rp.simulate(model, [10], 1)


@pytest.mark.parametrize("method", ["ssa", "nrm", "pde", "split"])
def test_a_finished_run_holds_no_solver(method):
    rp.simulate(binding(rp.Mesh.box(1, 6)), [0.01], 1, method)  # compiling leaves circles of its own
    gc.collect()
    gc.disable()
    try:
        rp.simulate(binding(rp.Mesh.box(1, 6)), [0.01], 1, method)
        kept = [
            kind for one in gc.get_objects() if (kind := type(one).__name__) in ("System", "NrmSolver", "SsaSolver")
        ]
        gc.collect()
        assert len(kept) == sum(type(one).__name__ in kept for one in gc.get_objects())
    finally:
        gc.enable()
