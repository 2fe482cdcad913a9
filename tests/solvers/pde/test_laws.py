"""Laws and conditions that an adaptive step could get wrong without a word."""

import itertools

import numpy as np
import pytest

import rdmepar as rp

MESHES = pytest.mark.parametrize("mesh", [None, rp.Mesh.line(1, 50)], ids=["mixed", "line"])


def empty(mesh, names="AB"):
    model = rp.Model(mesh)
    for name in names:
        model.add_species(name, 1.0)
    return model


def solved(model, times, name):
    return rp.simulate(model, times, method="pde").total(name)


@pytest.mark.parametrize("order", list(itertools.permutations("AEXB"))[::3])
def test_clamped_and_absent_species_leave_an_open_model_alone(order):
    model = rp.Model(rp.Mesh.line(1, 40))
    for name in order:
        model.add_species(name, 1.0, 1000 * (name == "A"))
    model.add_clamp("E", 2.0)
    model.add_reaction("A + E -> B + E", 0.25)
    model.add_reaction("A + X -> X", 1)
    model.add_reaction("B -> 0", 2)
    assert rp.simulate(model, [2], method="pde").total("B") == pytest.approx(
        [(np.exp(-1) - np.exp(-4)) * 1e3 / 3], 1e-4
    )


def test_one_gene_is_conserved_beside_a_billion_ions():
    model = rp.Model(rp.Mesh.box(1, 7))
    for name, diffusion, initial in [("Ion", 1, "2e9 * x"), ("Off", 0.1, 1), ("On", 0.1, 0)]:
        model.add_species(name, diffusion, initial)
    model.add_reaction("Ion + Off <-> On", (1e-8, 5))
    result = rp.simulate(model, [0.1, 1], method="pde")
    assert result.total("Off") + result.total("On") == pytest.approx([1, 1], abs=1e-9)


@MESHES
@pytest.mark.parametrize("start", [0, 1e6])
@pytest.mark.parametrize("law", ["1000", "1000 * B / (1e-9 + B)", "1000 * tanh(1e8 * B)"])
def test_a_law_on_an_empty_species(mesh, law, start):
    model = empty(mesh)
    model.add_reaction("0 -> B", f"3000 * (t >= {start})")
    model.add_reaction("B -> A", law=law)
    assert solved(model, start + np.arange(1, 4), "B") == pytest.approx([2000, 4000, 6000], rel=1e-4)


def test_a_law_on_two_empty_species_waits_for_both():
    model = empty(None, "ABC")
    model.add_reaction("0 -> A", 100)
    model.add_reaction("A + B -> C", law=500)
    assert rp.simulate(model, [2], method="pde").totals[0] == pytest.approx([200, 0, 0], abs=1e-4)


@MESHES
@pytest.mark.parametrize(
    ("law", "made"),
    [
        ("50 * (A > 400) * (A < 410)", 50),
        ("piecewise(0, A < 777, 500, A < 778, 0)", 50),
        ("50 * exp(-((A - 300) / 2)^2)", 10 * np.sqrt(np.pi)),
        ("max(0, 10 - abs(A - 640))", 10),
        ("2 - 2 * (300 < A < 320)", 196),
    ],
)
def test_a_law_that_acts_in_a_band_of_counts(mesh, law, made):
    model = empty(mesh)
    model.add_reaction("0 -> A", 10)
    model.add_reaction("0 -> B", law=law)
    assert solved(model, [100], "B") == pytest.approx([made], rel=1e-3)


@MESHES
@pytest.mark.parametrize("law", ["A - 50", "1 - 5 * (400 < A < 410)", "(A - 200) * (A - 300) / 1e5"])
def test_a_negative_law_stops_the_run_between_outputs(mesh, law):
    model = empty(mesh)
    model.add_reaction("0 -> A", 100)
    model.add_reaction("A -> 0", law=law, name="sink")
    with pytest.raises(rp.InputError, match="sink.*zero or more"):
        solved(model, [50], "A")


def test_a_law_that_is_negative_only_between_whole_counts():
    model = empty(None)
    model.add_reaction("0 -> A", 200)
    model.add_reaction("2 A -> 0", propensity="A * (A - 1) / 3.8")
    assert solved(model, [10], "A") == pytest.approx([20], rel=1e-4)


@MESHES
@pytest.mark.parametrize("level", [1e9, 1e17])
@pytest.mark.parametrize("law", ["{0} * (t > 50)", "1 + A * (2 - A / {0})"])
def test_large_steady_counts_are_no_blow_up(mesh, law, level):
    model = empty(mesh)
    model.add_reaction("0 -> A", law=law.format(level))
    model.add_reaction("A -> 0", 1)
    assert solved(model, [100, 1e4], "A") == pytest.approx([level] * 2, rel=1e-4)


def test_growth_that_ends_at_its_capacity_is_not_negative():
    model = rp.Model()
    model.add_species("A", initial=1)
    model.add_reaction("A -> 2 A", law="A * (1 - A / 1e9)")
    assert solved(model, [100], "A") == pytest.approx([1e9], rel=1e-4)


def test_a_true_blow_up_is_one():
    model = rp.Model()
    model.add_species("A", initial=1)
    model.add_reaction("2 A -> 3 A", 1)
    with pytest.raises(rp.InputError, match=r"t = (1|0\.9999\d*|1\.0000\d*) s.*blow up"):
        solved(model, [2], "A")


@MESHES
@pytest.mark.parametrize("when", ["A > 400 and A < 410", "abs(A - 401) < 1", "not (A < 400 or A > 400.5)"])
def test_a_condition_that_comes_and_goes_within_a_step(mesh, when):
    model = empty(mesh)
    model.add_reaction("0 -> A", 10)
    model.add_event(when=when, add={"B": "t"})
    assert solved(model, [99], "B") == pytest.approx([40], rel=1e-5)


@pytest.mark.parametrize("when", ["A == 10", "A - 10 == 0 and t > 1", "A != 10"])
def test_an_equality_that_holds_for_an_instant_is_refused(when):
    model = empty(None)
    model.add_reaction("0 -> A", 1)
    model.add_event(when=when, add={"B": 1})
    with pytest.raises(rp.InputError, match="in place of =="):
        solved(model, [10 * np.pi], "B")
