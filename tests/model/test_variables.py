"""Variables, parameters with a rate and continuous species: what they mean, and where they show."""

import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.cli import main
from tests.support import OUTSIDE, needs_outside, two_rooms

both_methods = pytest.mark.parametrize("method", ["pde", "split"])
on_all_spaces = pytest.mark.parametrize(
    "mesh", [None, rp.Mesh.line(2, 5), rp.Mesh.box(1, 6)], ids=["mixed", "line", "box"]
)


@both_methods
@on_all_spaces
def test_two_variables_turn_in_a_circle(method, mesh):
    model = rp.Model(mesh)
    model.add_variable("u", 1, rate="-v")
    model.add_variable("v", 0, rate="u")
    result = rp.simulate(model, [1, 4], 1, method)
    np.testing.assert_allclose(result["u"].T - np.cos([1, 4]), 0, atol=2e-4)
    np.testing.assert_allclose(result.total("v"), np.sin([1, 4]), atol=2e-4)


@both_methods
def test_a_variable_diffuses(method):
    mesh = rp.Mesh.line(np.pi, 101)
    model = rp.Model(mesh)
    model.add_variable("w", "cos(x)", diffusion=0.5)
    found = rp.simulate(model, [1], 1, method)["w"][0]
    np.testing.assert_allclose(found, np.exp(-0.5) * np.cos(mesh.points[:, 0]), atol=2e-4)


@both_methods
def test_a_variable_on_a_membrane_reads_a_concentration_and_drives_a_flux(method):
    model = rp.Model(two_rooms(3))
    model.add_species("A", 1, "1 uM", continuous=True)
    model.add_species("B", 1, continuous=True)
    model.add_variable("w", 0, rate="A / 2 uM - w", region="wall")
    model.add_flux("B", "100 * w", region="wall", side="left")
    result = rp.simulate(model, [1], 1, method)
    assert result.total("w") == pytest.approx(0.5 * (1 - np.exp(-1)), rel=1e-4)
    assert result.total("B") == pytest.approx(50 * np.exp(-1), rel=1e-4)


@both_methods
@on_all_spaces
def test_a_parameter_reads_totals_and_sets_a_rate(method, mesh):
    model = rp.Model(mesh)
    model.add_species("A", 1, 10, continuous=True)
    model.add_parameter("k", 0, rate="A / 5")
    model.add_reaction("A -> 0", "k")
    result = rp.simulate(model, [0.5, 2], 1, method)
    assert result.total("k") == pytest.approx(2 * np.tanh([0.5, 2]), rel=2e-4)
    assert result.total("A") == pytest.approx(10 / np.cosh([0.5, 2]) ** 2, rel=5e-4)


@both_methods
@on_all_spaces
def test_crossings_are_located_in_time(method, mesh):
    """A cell that grows by e in a second halves its size at 2."""
    model = rp.Model(mesh)
    model.add_parameter("size", 1, rate="size")
    model.add_parameter("last", 0)
    model.add_rule("divided_at", "last")
    model.add_event(when="size >= 2", set={"size": "size / 2", "last": "t"})
    result = rp.simulate(model, [3], 1, method)
    assert result.total("size") == pytest.approx(np.exp(3) / 16, rel=1e-4)
    assert result["divided_at"][0, 0] == pytest.approx(4 * np.log(2), rel=1e-4)


@both_methods
def test_a_clamp_follows_a_parameter(method):
    model = rp.Model()
    model.add_parameter("level", 0, rate=10)
    model.add_species("A")
    model.add_species("B", continuous=True)
    model.add_clamp("A", "level")
    model.add_reaction("A -> A + B", 1)
    result = rp.simulate(model, [2], 1, method)
    assert (result.total("A")[0], result.total("B")[0]) == pytest.approx((20, 20), rel=1e-4)


@both_methods
@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("w^2", r"t = (1|0\.9999).* w blows up.*subvolume"),
        ("(w - 0.9)^2 * 10", r"t = (1|0\.9999).* w blows up"),
        ("-1 + 1e-30 * sqrt(w)", r"t = (1|0\.9999).*rate of w.*subvolume"),
    ],
)
@pytest.mark.parametrize("mesh", [None, rp.Mesh.line(1, 100)], ids=["mixed", "line"])
def test_a_fault_is_named_and_keeps_the_frames_before_it(method, rate, words, mesh):
    model = rp.Model(mesh)
    model.add_variable("w", 1, rate=rate)
    with pytest.raises(rp.InputError, match=words) as caught:
        rp.simulate(model, [0, 0.5, 2], 1, method)
    assert caught.value.result.times.tolist() == [0, 0.5] and caught.value.result.partial


@pytest.mark.parametrize("method", ["ssa", "nrm", "parareal"])
@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda model: model.add_variable("w"), "variable w"),
        (lambda model: model.add_parameter("p", 0, rate=1), "rate of the parameter p"),
        (lambda model: model.add_species("B", continuous=True), "continuous species B"),
    ],
)
def test_exact_methods_name_what_they_cannot_run(method, declare, words):
    model = rp.Model()
    model.add_species("A")
    declare(model)
    with pytest.raises(rp.InputError, match=f"{method}.*{words}.*'split'"):
        rp.simulate(model, [1], 1, method)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda model: model.add_variable("w", rate="1 - ww"), "ww"),
        (lambda model: model.add_variable("w", float("nan")), "finite|nan"),
        (lambda model: model.add_variable("w", "1 uM", rate="1 um/s"), "units"),
        (lambda model: model.add_variable("w", rate="M"), "lives only in"),
        (lambda model: model.add_parameter("p", 0, rate="x"), "x"),
        (lambda model: model.add_species("B", continuous="yes"), "true or false"),
    ],
)
def test_bad_input_is_named(declare, words):
    model = rp.Model(two_rooms(2))
    model.add_species("M", region="wall")
    with pytest.raises(rp.InputError, match=words):
        declare(model)
        rp.simulate(model, [1], 1)


def relaxing(mesh):
    model = rp.Model(mesh)
    model.add_species("A", 1, 10.5, continuous=True)
    model.add_reaction("A -> 0", 1)
    model.add_variable("w", "x - 1", rate="-w", region="left")
    model.add_parameter("load", 0, rate="A")
    return model


@both_methods
def test_a_run_goes_on_from_its_file(method):
    model = relaxing(two_rooms(3))
    rp.simulate(model, [1], 1, method, record=[], output="first.vtkhdf")
    later = rp.simulate(model, [2], 1, method, continue_from=rp.load_result("first.vtkhdf"))
    found = [later.total(name)[0] for name in ("A", "w", "load")]
    assert found == pytest.approx([10.5 * np.exp(-2), -0.5 * np.exp(-2), 10.5 * (1 - np.exp(-2))], rel=2e-4)


def test_every_output_has_them():
    result = rp.simulate(relaxing(two_rooms(3)), [0, 1], 1)
    result.save("run.vtkhdf")
    result.save("run.pvd")
    result.save("run.csv")
    for one in (result, rp.load_result("run.vtkhdf")):
        np.testing.assert_array_equal(one.to_xarray()["w"], result["w"])
        np.testing.assert_array_equal(one.to_pyvista(time=1)["w"], result["w"][1])
        assert one.total("A")[0] == pytest.approx(10.5) and one.total("w", "left")[0] == pytest.approx(-0.5)
    assert "load" in Path("run.csv").read_text().splitlines()[0]
    runs = rp.ensemble(relaxing(two_rooms(3)), [1], 2, seed=1, workers=2, output="runs")
    assert runs.mean("w") == pytest.approx(-0.5 / np.e, rel=2e-4)


def test_the_model_file():
    Path("model.toml").write_text("""
[parameters]
tau = "0.5 s"
load = { value = 0, rate = "A" }

[species.A]
initial = 10.5
continuous = true

[variables.w]
initial = 1
rate = "-w / tau"

[run]
times = [1]
""")
    assert main(["run", "model.toml", "--set", "load=2"]) == 0
    result = rp.load_result("model.vtkhdf")
    assert (result.total("w")[0], result.total("load")[0]) == pytest.approx((np.exp(-2), 12.5), rel=1e-4)


@pytest.mark.slow
@needs_outside
@pytest.mark.parametrize(("number", "name", "amount"), [("0339", "K", 0), ("0451", "s34", 0.309822)])
def test_curated_models_that_rounding_could_set_off(number, name, amount):
    """One has a cascade that nothing starts, and the other a root of 1e-90. The amounts are libRoadRunner's."""
    with tarfile.open(OUTSIDE / "biomodels.tar.xz") as archive:
        member = next(member for member in archive if member.name.endswith(f"{number}.xml"))
        Path("model.xml").write_bytes(archive.extractfile(member).read())
    with warnings.catch_warnings(action="ignore"):
        result = rp.simulate(rp.read_sbml("model.xml", volume="1 fL"), [36_000], method="pde")
    assert result.total(name)[0] / 602214076 == pytest.approx(amount, rel=0.01, abs=0)


def test_a_cascade_that_nothing_starts_stays_at_rest():
    """Each enzyme makes the other, so one rounding would be enough to set them off."""
    model = rp.Model()
    for name, initial in ("A", 0), ("B", 0), ("PreA", 4e5), ("PreB", 3e5), ("Other", 1e6):
        model.add_species(name, initial=initial)
    model.add_reaction("PreA -> A", law="70 * PreA * B / (600 + B)")
    model.add_reaction("PreB -> B", law="7 * PreB * A / (600 + A)")
    model.add_reaction("Other -> PreA", 1)
    model.add_reaction("Other -> PreB", 2)
    model.add_reaction("A -> 0", 20)
    model.add_reaction("B -> 0", 20)
    result = rp.simulate(model, [10], method="pde")
    assert result.total("A")[0] == result.total("B")[0] == 0
