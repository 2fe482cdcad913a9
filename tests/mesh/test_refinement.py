"""Finer meshes of the same shape; discs and cylinders."""

from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.mesh.discretise import quality
from tests.support import ROOT, two_rooms
from validation import resolution


def with_regions(mesh):
    mesh.add_region("some", mesh.subvolumes([0, 3]))
    mesh.add_region("low", lambda x, y, z: x < mesh.points[:, 0].mean())
    mesh.add_region("skin", mesh.regions["low"].boundary())
    return mesh


MESHES = {
    "rooms": lambda: two_rooms(3),
    "ball": lambda: rp.Mesh.ball(1, 0.4),
    "disc": lambda: rp.Mesh.disc(1, 0.4, thickness=0.3),
    "cones": lambda: rp.Mesh.from_arrays([0, 1, 2, 4], [[0, 1], [1, 2], [2, 3]], cross_section=[1, 2, 4, 1]),
    "tree": lambda: rp.read_mesh(ROOT / "meshes/dendrite.swc"),
    "ring": lambda: rp.Mesh.line(1, 5, periodic=True),
    "periodic": lambda: rp.Mesh.box((1, 2), (4, 5), periodic="x"),
}


@pytest.mark.parametrize("is_local", [False, True])
@pytest.mark.parametrize("name", MESHES)
def test_regions_keep_their_sizes_and_cells_still_fit(name, is_local):
    mesh = with_regions(MESHES[name]())
    fine = mesh.refined(mesh.points[0], 0.04) if is_local else mesh.refined()
    assert len(fine.cells) > len(mesh.cells) and list(fine.regions) == list(mesh.regions) and fine.components == 1
    for region, part in mesh.regions.items():
        assert fine.regions[region].measure == pytest.approx(part.measure, 1e-9)
    # A face that neighbours cut differently would count as boundary.
    assert fine.whole.boundary().measure == pytest.approx(mesh.whole.boundary().measure, 1e-9)
    assert fine.regions["low"].boundary().measure == pytest.approx(mesh.regions["skin"].measure, 1e-9)
    assert fine.volumes.sum() == pytest.approx(mesh.volumes.sum(), 1e-9)
    if mesh.dimension < 3:
        assert fine.wall().measure == pytest.approx(mesh.wall().measure, 1e-9)
    if not is_local:
        assert len(fine.cells) == len(mesh.cells) * 2**mesh.dimension


def slowest_rate(mesh):
    return quality.slowest_modes(mesh.whole.conductances(), mesh.volumes, 1)[0]


def test_halving_quarters_the_error_of_diffusion():
    coarse = rp.Mesh.box((2, 1), (6, 3))
    errors = [slowest_rate(mesh) / (np.pi / 2) ** 2 - 1 for mesh in (coarse, coarse.refined())]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("make", "measure", "rate"),
    [
        (lambda: rp.Mesh.disc(2, 0.2), 4 * np.pi, (1.8412 / 2) ** 2),
        (lambda: rp.Mesh.cylinder(1, 1, 0.2), np.pi, 1.8412**2),
        (lambda: rp.Mesh.cylinder("500 nm", 100, 3), 25 * np.pi, (np.pi / 100) ** 2),
        (lambda: rp.Mesh.cylinder(1, 5, 0.5).refined((0, 0, 1), 0.05), 5 * np.pi, (np.pi / 5) ** 2),
    ],
)
def test_discs_and_cylinders(make, measure, rate):
    mesh = make()
    assert mesh.measure == pytest.approx(measure) and slowest_rate(mesh) == pytest.approx(rate, rel=0.02)


def test_a_small_patch_is_resolved_within_the_budget():
    mesh = rp.Mesh.box((2, 2, 1), (11, 11, 6))
    mesh.add_region(
        "pore", mesh.regions["boundary"].where(lambda x, y, z: (z == 0) & (abs(x - 0.9) + abs(y - 0.9) < 0.1))
    )
    fine = mesh.refined(near="pore", spacing="12 nm")
    corners = fine.points[fine.regions["pore"].cells]
    assert mesh.regions["pore"].measure == pytest.approx(0.04) and len(fine.points) < 30_000
    assert np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1).max() < 1.8 * 0.012


@pytest.mark.slow
def test_narrow_escape_comes_within_five_percent_and_the_warning_ends():
    told, measured = resolution.refined_pore()
    assert told is None and measured == pytest.approx(1, abs=0.05)


def test_the_warning_names_the_call():
    mesh = rp.Mesh.ball(1, 0.2)
    mesh.add_region("pore", mesh.regions["boundary"].where(lambda x, y, z: (z > 0) & (x * x + y * y < 0.01)))
    model = rp.Model(mesh)
    model.add_species("A", 1)
    model.add_clamp("A", 0, "pore")
    assert "mesh.refined(near='pore', spacing=0.01)" in resolution.warnings_of(model, 1e-3, "pde")[0]


@pytest.mark.parametrize(
    ("refined", "same"),
    [
        ("true", lambda mesh: mesh.refined()),
        ("[true, true]", lambda mesh: mesh.refined().refined()),
        ('{ near = ["1 um", 0], spacing = 0.05 }', lambda mesh: mesh.refined((1, 0), 0.05)),
        ('{ near = "rim", spacing = 0.1 }', lambda mesh: mesh.refined("boundary", 0.1)),
    ],
)
def test_in_the_model_file(refined, same):
    Path("a.toml").write_text(
        f"[mesh]\ndisc = {{ radius = 1, spacing = 0.4 }}\nrefined = {refined}\n"
        '[regions]\nrim = { of = "boundary" }\n[species.A]\nregion = "rim"\n'
    )
    np.testing.assert_array_equal(rp.read_model("a.toml").mesh.points, same(rp.Mesh.disc(1, 0.4)).points)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"near": "boundary"}, "give spacing"),
        ({"near": "boundry", "spacing": 0.1}, "did you mean"),
        ({"near": (5, 5, 5), "spacing": 0.1}, "outside the mesh"),
        ({"spacing": 1e-5}, "too many"),
        ({"near": "boundary", "spacing": 1e-6}, "too many"),
    ],
)
def test_bad_refinements(arguments, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Mesh.box(1, 3).refined(**arguments)


def test_nearest_looks_across_the_seam():
    assert rp.Mesh.line(10, 10, periodic=True).nearest([9.9]) == 0 and rp.Mesh.line(9, 10).nearest([9.9]) == 9
