"""The potential in space, against cable theory and NEURON."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import rdmepar as rp
from rdmepar.operators.potential.cable.levels import make_levels
from tests.support import OUTSIDE, needs_outside, two_rooms
from validation import potential


@pytest.mark.parametrize("method", ["split", "pde"])
@pytest.mark.parametrize("name", [name for name in potential.CHECKS if "channels" not in name])
def test_against_theory_and_neuron(name, method):
    check, bound = potential.CHECKS[name]
    assert np.abs(check(method)).max() < bound


@needs_outside
def test_rallpack_1_on_the_mesh_of_steps():
    mesh = rp.read_mesh(OUTSIDE / "meshes/steps/axon_cube_L1000um_D866m_1135tets.xml", unit="m")
    assert potential.rallpack_1_on_tetrahedra(mesh).max() < 0.1


def test_the_error_goes_with_the_square_of_the_step():
    model = potential.squid_patch(100, "gates")
    exact = rp.simulate(model, [0.02], method=rp.Pde(rtol=1e-8)).total("V")
    steps = [2e-5, 1e-5, 5e-6]
    errors = [abs(rp.simulate(model, [0.02], method=rp.Split(step)).total("V") - exact)[0] for step in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)


def test_a_step_that_is_too_long_is_told():
    with pytest.warns(rp.RdmeparWarning, match="a step of 0.0005 s is too long"):
        rp.simulate(potential.squid_patch(100, "gates"), [0.02], method=rp.Split(5e-4))


@pytest.mark.parametrize("is_clamped", [False, True])
def test_multigrid_against_the_exponential_of_the_matrix(is_clamped):
    """The resistivity is so high that the potential differs by millivolts within the box."""
    mesh = rp.Mesh.box((3, 2, 2), (12, 9, 9))
    assert len(make_levels(mesh.whole.conductances()).conductances) > 1
    electrode = mesh.nearest((0.5, 1, 1))
    held = mesh.points[:, 0] > 2.9 if is_clamped else np.zeros(len(mesh.points), bool)
    model = rp.Model(mesh)
    model.add_potential("V", resistivity="1e5 ohm cm", initial=0)
    model.add_current("I", "1 mS/cm^2", 0)
    model.add_injection(10, mesh.subvolumes([electrode]))
    if is_clamped:
        model.add_clamp("V", 0, mesh.subvolumes(np.flatnonzero(held)))
    found = rp.simulate(model, [5e-4])["V"][0]

    areas = mesh.regions["boundary"].sizes
    weights = mesh.whole.conductances()
    matrix = (sp.diags(np.ravel(weights.sum(axis=1)) + 0.01 * areas) - weights).toarray()
    steady = np.zeros(len(areas))
    steady[~held] = np.linalg.solve(matrix[~held][:, ~held], 10 * (np.arange(len(areas)) == electrode)[~held])
    skin, core = (areas > 0) & ~held, (areas == 0) & ~held
    inwards = np.linalg.solve(matrix[core][:, core], matrix[core][:, skin])
    condensed = matrix[skin][:, skin] - matrix[skin][:, core] @ inwards
    exact = steady[skin] - expm(-5e-4 * condensed / (1e-5 * areas[skin, None])) @ steady[skin]
    assert np.ptp(exact) > 2
    assert found[skin] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("resistivity", [None, "100 ohm cm"])
def test_separate_cells_have_separate_potentials(resistivity):
    mesh = rp.Mesh.from_arrays([0, 1, 2, 5, 6, 7], [[0, 1], [1, 2], [3, 4], [4, 5]], cross_section=np.pi)
    model = rp.Model(mesh)
    model.add_potential("V", resistivity=resistivity, initial=-65)
    model.add_injection("1 pA", mesh.subvolumes([0]))
    charged = -65 + 1 * 0.002 / (1e-5 * 4 * np.pi)
    assert rp.simulate(model, [0.002])["V"][0] == pytest.approx([charged] * 3 + [-65] * 3, abs=1e-3)


def test_two_potentials_with_an_inner_membrane():
    mesh = two_rooms(3)
    model = rp.Model(mesh)
    model.add_potential("V", "wall", inside="left", resistivity="100 ohm cm", initial=0)
    model.add_potential("W", "boundary", inside="right", capacitance="2 uF/cm^2", initial=10)
    model.add_current("I_wall", "1 mS/cm^2", 50, potential="V")
    model.add_current("I_out", "1 mS/cm^2", 0, region="boundary")
    result = rp.simulate(model, [1e-3])
    assert result.total("V") == pytest.approx(50 * (1 - np.exp(-1)), abs=0.01)
    assert result.total("W") == pytest.approx(10 * np.exp(-0.5), abs=0.01)
    assert result.current("I_wall") == pytest.approx(-0.5 * np.exp(-1), rel=1e-3)
    assert not result["V"][0, mesh.points[:, 0] > 1.1].any()


@pytest.mark.parametrize("junction", [1, 100])
def test_a_junction_between_two_cells_keeps_their_charge(junction):
    model = rp.Model(area=100)
    for own in "VW":
        model.add_potential(own, initial=0)
        model.add_current(f"leak_{own}", "0.1 mS/cm^2", 0, potential=own)
    for own, other in "VW", "WV":
        model.add_current(f"to_{other}", f"{junction} mS/cm^2", other, potential=own)
    model.add_injection("0.1 pA", potential="V")
    result = rp.simulate(model, [0.01], method="pde")
    assert result.total("V") + result.total("W") == pytest.approx(1 - np.exp(-1), rel=1e-3)


def test_a_clamp_at_one_end_of_a_cable():
    mesh = rp.Mesh.line(1000, 101, cross_section=np.pi / 4)
    model = potential.passive(mesh, mesh.wall(), None, current=0)
    model.add_clamp("V", "-65 mV + 40 mV * (t >= 10 ms)", mesh.subvolumes([0]))
    result = rp.simulate(model, [0.005, 0.01, 0.5])
    assert result["V"][:, 0] == pytest.approx([-65, -25, -25])
    assert result["V"][-1] + 65 == pytest.approx(40 * np.cosh(1 - mesh.points[:, 0] / 1000) / np.cosh(1), abs=0.01)
