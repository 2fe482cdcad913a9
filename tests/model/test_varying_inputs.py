"""Tables, fields, drift, tensors, periodic meshes, barriers, conversions and tallies, under every method."""

import codecs
import functools
from pathlib import Path

import numba
import numpy as np
import pytest
import pyvista

import rdmepar as rp
from rdmepar.mesh.discretise import quality
from rdmepar.model.expressions.time_course import make_time_course
from rdmepar.system.programs import tables
from tests.support import ROOT, SIGMAS, two_rooms

pytestmark = pytest.mark.usefixtures("quietly")
MANY = 40_000


@pytest.fixture(
    params=["ssa", "nrm", "split", "pde", rp.Parareal(3, 1, 0), rp.Parareal(3, 1, overlap=0.03)],
    ids=["ssa", "nrm", "split", "pde", "iteration", "overlap"],
)
def method(request):
    return request.param


def assert_counts(found, expected):
    """Within the noise of independent molecules, and the 1% that `split` may be off."""
    assert np.all(np.abs(found - np.asarray(expected)) <= SIGMAS * np.sqrt(expected) + 0.01 * np.asarray(expected)), (
        found,
        expected,
    )


@pytest.mark.parametrize("period", [None, 11.0])
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("rows", [1, 2, 37])
def test_kernels_read_and_bound_a_table(rows, is_linear, period):
    random = np.random.default_rng(rows)
    course = make_time_course("f", np.sort(random.integers(0, 21, rows) / 2), random.random(rows), is_linear, period)
    packed = tables.pack(course)
    value, bounds = (numba_call(function) for function in (tables.value_at, tables.range_over))
    for start, length in zip(random.uniform(0, 25, 200), random.exponential(3, 200), strict=True):
        assert value(packed, start) == pytest.approx(course(start))
        seen, (least, most) = course(np.linspace(start, start + length, 3000)), bounds(packed, start, start + length)
        assert least - 1e-12 <= seen.min() and seen.max() <= most + 1e-12 and (rows > 2 or most < seen.max() + 0.02)


@functools.cache
def numba_call(function):
    return numba.njit(lambda *args: function(*args))


def test_tables_in_a_rate_a_clamp_and_a_flux(method):
    model = rp.Model(rp.Mesh.line(1, 4))
    model.add_table("ramp", [0.2, 0.6], [0, 2])
    model.add_table("pulses", ["0 ms", "1 ms"], ["1e7 /s", "0 /s"], "step", period=0.3)
    for name, initial in ("A", MANY), ("B", 0), ("Held", 0), ("C", 0):
        model.add_species(name, 0.1, initial)
    model.add_reaction("A -> 0", "ramp")
    model.add_flux("B", "pulses")
    model.add_clamp("Held", "1e4 * ramp")
    model.add_reaction("Held -> C", 3)
    result = rp.simulate(model, [0.4, 1], 1, method)
    assert_counts(result.total("A"), MANY * np.exp([-0.1, -1.2]))
    assert_counts(result.total("B"), [2e4, 4e4])
    assert_counts(result.total("C"), [3e3, 3.6e4])
    assert result.total("Held") == pytest.approx([1e4, 2e4])


@pytest.mark.parametrize(
    "content",
    [
        b"t (ms),Ca (uM)\n0,0.5\n1500,2.25\n",
        codecs.BOM_UTF8 + '"time [ms]";"[Ca] (µM)";\r\n0;0,5;\r\n1500;2,25;\r\n;;\r\n'.encode(),
        "# a note\nt / ms\tCa in nM\n0\t5E+02\n1500\t2250".encode("utf-16"),
        'sep=,\ntime_ms,"Ca (µM)"\r"0","0,5"\r1500,"2,25"\r'.encode("cp1252"),
        b"  0   301.107038\n 1.5  1354.981671\n\n",
        "Experiment 5,,,\n\nt（ms）,,Ca（uM）,\n500,,0.5,\n1000,,2.25,\n".encode(),
        b"time;Ca\nms;uM\n500;0,5\n1000;2,25\n",
    ],
)
def test_a_table_as_spreadsheets_save_it(content):
    Path("ca.csv").write_bytes(content)
    Path("model.toml").write_text(
        '[tables.level]\nfile = "ca.csv"\n[species.Ca]\n[[clamps]]\nspecies = "Ca"\nconcentration = "level"\n'
    )
    model = rp.read_model("model.toml")
    Path("ca.csv").unlink()
    assert rp.simulate(model.copy(), [0, 0.75, 9]).concentration("Ca", "uM")[:, 0] == pytest.approx([0.5, 1.375, 2.25])


@pytest.mark.parametrize("row", ["#DIV/0!,1", "NaN,NaN"])
def test_no_row_of_a_table_is_lost_in_silence(row):
    Path("ca.csv").write_text(f"t (ms),level\n{row}\n2,3\n")
    with pytest.raises(rp.InputError, match=row[:3]):
        rp.Model().add_table("level", file="ca.csv")


def test_fields_in_rates_laws_and_events(method):
    model = rp.Model(mesh := rp.Mesh.line(2, 5))
    x = mesh.points[:, 0]
    model.add_field("light", lambda x, y, z: 1 + x)
    model.add_field("spot", [0, 0, 1, 0.5, 0])
    for name in "ABC":
        model.add_species(name, initial=[MANY] * 5)
    model.add_species("D")
    model.add_reaction("A -> 0", "light * exp(-x) * 2 * t")
    model.add_reaction("B -> 0", law="B * (x + t)")
    model.add_event(0.5, convert={"C": "D"}, share="0.4 * spot")
    result = rp.simulate(model, [1], 1, method)
    assert_counts(result["A"][0], MANY * np.exp(-(1 + x) * np.exp(-x)))
    assert_counts(result["B"][0], MANY * np.exp(-x - 0.5))
    assert_counts(result["D"][0], MANY * np.array([0, 0, 0.4, 0.2, 0]))
    assert result["C"] + result["D"] == pytest.approx(MANY)


@pytest.mark.parametrize("level", ["1 + y", "(1 + y) * (t > 0)", "y + min(t, 1)"])
def test_a_clamp_that_varies_along_a_wall(level):
    mesh = rp.Mesh.box((1, 1), 7)
    model = rp.Model(mesh)
    model.add_species("A", 1)
    model.add_clamp("A", level, "boundary")
    assert rp.simulate(model, [5], method="pde").concentration("A")[0] == pytest.approx(1 + mesh.points[:, 1], 1e-4)


def test_diffusion_that_varies_in_space():
    mesh = rp.Mesh.line(1, 41)
    model = rp.Model(mesh)
    model.add_species("A", "1 + 3 * x")
    model.add_clamp("A", 0, mesh.subvolumes([0]))
    model.add_clamp("A", 1, mesh.subvolumes([40]))
    exact = np.log1p(3 * mesh.points[:, 0]) / np.log(4)
    assert rp.simulate(model, [5], method="pde").concentration("A")[0] == pytest.approx(exact, abs=3e-4)


def test_drift_against_a_wall_and_round_a_ring(method):
    model = rp.Model(mesh := rp.Mesh.line(1, 6))
    model.add_species("A", 2, MANY, velocity=(3, 0, 0))
    shares = mesh.volumes * np.exp(1.5 * mesh.points[:, 0])
    assert_counts(rp.simulate(model, [0.6], 1, method)["A"][0], MANY * shares / shares.sum())
    model = rp.Model(mesh := rp.Mesh.line(10, 50, periodic=True))
    model.add_species("A", 0, MANY * np.eye(50)[45], velocity=lambda x, y, z: (2, 0, 0))
    travelled = rp.simulate(model, [1], 1, method)["A"][0] @ ((mesh.points[:, 0] - 8.99) % 10) / MANY
    assert travelled == pytest.approx(2.01 - 0.02, abs=0.025) and mesh.volumes == pytest.approx([0.2] * 50)


@pytest.mark.parametrize("speed", [2, 200])
def test_drift_in_a_ball_comes_to_rest_as_boltzmann_has_it(speed):
    model = rp.Model(mesh := rp.Mesh.ball(1, 0.17))
    model.add_species("A", 1, 1e6, velocity=(0, speed, 0))
    shares = mesh.volumes * np.exp(speed * (mesh.points[:, 1] - 1))
    assert rp.simulate(model, [8], method="pde")["A"][0] == pytest.approx(1e6 * shares / shares.sum(), 1e-3, 1)


def test_a_tensor_spreads_a_point_and_keeps_the_slow_modes():
    mesh, tensor = rp.Mesh.box((8, 8), 41, periodic=True), np.array([[1, 0.3], [0.3, 0.5]])
    model = rp.Model(mesh)
    model.add_species("A", tensor, 1.0 * (np.arange(41**2) == (centre := mesh.nearest([4, 4]))))
    offsets = (mesh.points - mesh.points[centre])[:, :2]
    counts = rp.simulate(model, [0.2], method="pde")["A"][0]
    assert offsets.T * counts @ offsets == pytest.approx(0.4 * tensor, 0.01)
    ball = rp.read_mesh(ROOT / "meshes/ball.msh")
    assert abs(quality.tensor_error(ball.whole, np.diag([1, 0.25, 0.25]))) < 0.03
    with pytest.warns(rp.RdmeparWarning, match="tensor"):
        rp.Model(ball).add_species("A", (100, 1, 1))


@pytest.mark.parametrize(
    ("shape", "periodic", "wall"), [((12, 5), "x", 4), ((12, 3, 4), "xz", 4), ((12, 3, 3), True, 0)]
)
def test_periodic_boxes_and_their_files(shape, periodic, wall):
    mesh = rp.Mesh.box((2, 1, 1)[: len(shape)], shape, periodic=periodic)
    assert len(mesh.points) == np.prod(shape) and mesh.measure == pytest.approx(2)
    assert mesh.regions["boundary"].measure == pytest.approx(wall)
    model = rp.Model(mesh)
    model.add_species("A", 1, "1 + sin(pi * x)")
    rate = 2 * 36 * (1 - np.cos(np.pi / 6))
    rp.simulate(model, [0.1], method="pde", output="a.vtkhdf")
    result = rp.load_result("a.vtkhdf")
    assert result.concentration("A")[0] == pytest.approx(
        1 + np.exp(-0.1 * rate) * np.sin(np.pi * mesh.points[:, 0]), 1e-4
    )
    assert (result.mesh.jump_rates() != mesh.jump_rates()).nnz == 0
    for grid in (pyvista.read("a.vtkhdf"), result.to_pyvista()):
        assert max(np.ptp(cell.points[:, 0]) for cell in grid.cell) < 0.17


def test_one_way_barriers_pumps_and_fences_in_a_membrane(method):
    model = rp.Model(two_rooms(3))
    for name, region in ("A", None), ("B", None), ("M", "boundary"):
        model.add_species(name, 4, MANY, region)
    model.add_interface("A", ("left", "right"), (6, 2))
    model.add_interface("B", ("left", "right"), 2)
    model.add_reaction("B -> B", 4, region="wall", side=("left", "right"), name="pump", counted=True)
    model.add_interface("M", ("left", "right"), (6, 2))
    result = rp.simulate(model, [1.5, 1.6], 1, method, record=[], regions=["left"])
    for name in "ABM":
        assert_counts(result.total(name, "left"), MANY / 4)
    assert_counts(np.diff(result.firings("pump")), 0.1 * 4 * MANY / 4)


def test_conversions_are_in_place_and_at_once(method):
    model = rp.Model(two_rooms(3))
    model.add_species("A", initial=MANY)
    model.add_species("B", initial=MANY / 2)
    model.add_event(0.5, convert={"A": "B", "B": "A"}, region="left")
    model.add_event(0.7, convert={"A": "0"}, share=0.5)
    result = rp.simulate(model, [0, 0.6, 1], 1, method)
    assert result["A"][1] + result["B"][1] == pytest.approx(result["A"][0] + result["B"][0])
    assert_counts(result.total("A"), MANY * np.array([1, 0.75, 0.375]))


@pytest.mark.parametrize("when", ["total(A, right) > 8000", "concentration(A, 'right') > 13.284 uM"])
def test_a_condition_on_a_region(method, when):
    model = rp.Model(two_rooms(3))
    model.add_parameter("moment", 0)
    model.add_parameter("seen", 0)
    model.add_species("A", 1, {"left": MANY})
    times = np.linspace(0, 0.3, 301)
    expected = np.interp(8000, rp.simulate(model, times, method="pde").total("A", "right"), times)
    model.add_event(when=when, set={"moment": "t", "seen": "total(A, right)"})
    found = rp.simulate(model, [0.3], 1, method).final.parameters
    assert found["moment"] == pytest.approx(expected, 0.1) and found["seen"] == pytest.approx(
        8000, abs=50 if method == "split" else 2
    )


def test_firings_are_counted_each_way_also_in_an_ensemble_and_a_file(method):
    model = rp.Model(volume=2, area=3)
    model.add_species("A", initial=MANY)
    model.add_species("M", region="boundary")
    model.add_reaction("A <-> M", ("2 um/s", 1), name="binding", counted=True)
    result = rp.simulate(model, [0, 1], 1, method, output="a.vtkhdf")
    forward, back = result.firings("binding")
    assert forward - back == pytest.approx(result.total("M")) and result.species == ["A", "M"]
    assert_counts(forward, [0, 3 * MANY * (0.25 + 0.75 * -np.expm1(-4) / 4)])
    assert result.mesh.regions["boundary"].measure == 3
    runs = rp.ensemble(model, [0.1], 6, 1, 1, method, regions=["boundary"], record=[])
    assert np.subtract(*runs.firings("binding")) == pytest.approx(runs.total("M", "boundary"))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m: m.add_table("f", [0, 2, 1], [1, 1, 1]), "table 'f'.*back in time"),
        (lambda m: m.add_table("f", [0, 1], [1, np.nan]), "nan in row 2"),
        (lambda m: m.add_table("f", [0, 3], [1, 1], period=2), "within one period"),
        (lambda m: m.add_field("f", lambda x, y, z: np.where(x > 1, np.nan, 0)), "field 'f'.*NaN"),
        (lambda m: m.add_field("f", [1, 2]), "each of the 45"),
        (lambda m: m.add_species("B", [[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "not positive"),
        (lambda m: m.add_species("B", [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]), "symmetric"),
        (lambda m: m.add_species("B", "1 - x"), "diffusion is -"),
        (lambda m: m.add_species("B", 1, velocity=2), "three values"),
        (lambda m: m.add_event(1, convert={"A": "A"}, share=2), "from 0 to 1"),
        (lambda m: m.add_event(when="total(A, lft) > 1", add={"A": 1}), "did you mean 'left'"),
        (lambda m: m.add_event(when="total(A, left) > 1 uM", add={"A": 1}), "mixes"),
        (lambda m: m.add_reaction("A -> 0", law="total(A, left)"), "for an event"),
    ],
)
def test_bad_input_is_named(declare, message):
    model = rp.Model(two_rooms(3))
    model.add_species("A")
    with pytest.raises(rp.InputError, match=message):
        declare(model)
