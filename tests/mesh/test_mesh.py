import json

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.mesh.discretise import quality
from tests.support import OUTSIDE, needs_outside, two_rooms
from validation import diffusion, shapes


def slowest(mesh, region=None):
    sizes = mesh.region(region).sizes
    kept = np.flatnonzero(sizes)
    weights = mesh.jump_rates(region).multiply(sizes[:, None]).tocsr()[kept][:, kept]
    return quality.slowest_modes(weights, sizes[kept], 1)[0]


@pytest.mark.parametrize(("shape", "size"), [("ball", 0.25), ("ball", 0.16), ("box", None), ("box", 0.15)])
def test_slowest_mode_on_gmsh_meshes(shape, size, tmp_path, gmsh):
    _, fitted, dropped = diffusion.slowest_mode_errors(shape, size, tmp_path)
    assert abs(fitted) < 0.01
    assert dropped > 0.1


def test_on_the_coarsest_ball_the_fit_is_no_worse_than_finite_elements(gmsh):
    """With no size given Gmsh makes some 200 vertices, where lumped finite elements are themselves 2% off."""
    build, exact = diffusion.SHAPES["ball"]
    mesh = rp.read_mesh(shapes.gmsh_file("ball.msh", build))
    fem = mesh.whole.fem_weights()
    assert abs(slowest(mesh) - exact) < abs(quality.slowest_modes(fem + fem.T, mesh.volumes, 1)[0] - exact)


@pytest.mark.parametrize(
    ("mesh", "measure", "volume", "rate"),
    [
        (rp.Mesh.line("10 um", 50, cross_section=2), 10, 20, (np.pi / 10) ** 2),
        (rp.Mesh.box((2, 1), (21, 11), thickness="500 nm"), 2, 1, (np.pi / 2) ** 2),
        (rp.Mesh.box((2, 1, 1), (15, 8, 8)), 2, 2, (np.pi / 2) ** 2),
        (rp.Mesh.ball(1, 0.15), 4.19, 4.19, 4.33296),
        (shapes.disc(1, 12), np.pi, np.pi, 3.38996),
    ],
)
def test_builders(mesh, measure, volume, rate):
    assert (mesh.measure, mesh.volumes.sum(), slowest(mesh)) == pytest.approx((measure, volume, rate), rel=0.012)
    rates = mesh.jump_rates()
    flows = rates.multiply(mesh.volumes[:, None])
    assert rates.min() >= 0 and not rates.diagonal().any() and abs(flows - flows.T).max() < 1e-12
    assert mesh.points.shape == (len(mesh.volumes), 3) and mesh.components == 1


def test_diffusion_on_the_surface_of_a_ball():
    mesh = rp.Mesh.ball(1, 0.15)
    assert (mesh.regions["boundary"].measure, slowest(mesh, "boundary")) == pytest.approx((4 * np.pi, 2), rel=0.01)


def test_a_flat_cell_inside_leaves_no_false_boundary():
    square = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.5, 0.5, 1), (0.5, 0.5, -1)]
    mesh = rp.Mesh.from_arrays(square, [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 2, 3], [0, 1, 3, 5], [1, 2, 3, 5]])
    assert len(mesh.regions["boundary"].cells) == 8 and np.isfinite(mesh.jump_rates().data).all()
    for spacing in (0.078, 0.06):
        ball = rp.Mesh.ball(1, spacing)
        np.testing.assert_allclose(np.linalg.norm(ball.points[ball.regions["boundary"].vertices], axis=1), 1)


def test_obtuse_triangles_and_slivers():
    random = np.random.default_rng(1)
    for grid, tolerance in [(rp.Mesh.box((2, 1), (41, 21)), 0.02), (rp.Mesh.box((2, 1, 1), (17, 9, 9)), 0.03)]:
        free = (grid.points > 0) & (grid.points < grid.points.max(axis=0))
        step = np.sort(np.unique(grid.points[:, 0]))[1]
        mesh = rp.Mesh.from_arrays(grid.points + free * random.uniform(-0.25, 0.25, free.shape) * step, grid.cells)
        assert mesh.whole.fem_weights().min() < 0
        assert slowest(mesh) == pytest.approx(np.pi**2 / 4, rel=tolerance)


def test_a_cone_has_its_volume_wall_and_resistance():
    mesh = rp.Mesh.line(4, 9, cross_section=lambda x, y, z: np.pi * (1 + x / 2) ** 2)
    assert mesh.volumes.sum() == pytest.approx(np.pi * 4 * (1 + 3 + 9) / 3)
    assert mesh.wall().measure == pytest.approx(np.pi * 4 * np.hypot(4, 2))
    assert (1 / mesh.whole.conductances().diagonal(1)).sum() == pytest.approx(4 / (np.pi * 3))
    assert mesh.regions["boundary"].sizes[[0, -1]] == pytest.approx([np.pi, 9 * np.pi])


def test_set_operations_and_interfaces():
    mesh = two_rooms()
    left, right, wall, outside = (mesh.regions[name] for name in ("left", "right", "wall", "boundary"))
    low = mesh.where(lambda p: p[:, 2] < 0.5)
    measures = [
        r.measure
        for r in (left, wall, left | low, left & low, right - low, outside & left, wall & low, left.boundary())
    ]
    assert measures == pytest.approx([1, 1, 1.5, 0.5, 0.5, 5, 0.5, 6])
    assert not left & right and mesh.whole.interface(left).measure == pytest.approx(1)
    np.testing.assert_allclose(left.sizes + right.sizes, mesh.volumes)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, z: x > 0.6,
        lambda x, y: x > 0.6,
        lambda p: p[:, 0] > 0.6,
        lambda p: p[0] > 0.6,
        lambda p: float(np.linalg.norm(p)) > 0.6,
    ],
)
def test_functions_of_position_however_written(function):
    assert rp.Mesh.line(1, 3).subvolumes(function).vertices.tolist() == [2]


def test_given_volumes_and_connections():
    mesh = rp.Mesh.from_volumes(["1 fL", 4], [(0, 1, 2)])
    np.testing.assert_allclose(mesh.jump_rates().toarray(), [[0, 2], [0.5, 0]])


TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])


def test_repairs_are_told():
    points = np.vstack([TETRAHEDRON, [[9, 9, 9], [1, 1, 0]]])
    mesh = rp.Mesh.from_arrays(points, [[0, 2, 1, 3], [3, 2, 1, 0], [0, 1, 2, 5]])
    assert mesh.measure == pytest.approx(1 / 6) and len(mesh.points) == 4
    assert all(word in " ".join(mesh.repairs) for word in ("flat", "twice", "inverted", "no cell's corner"))


@pytest.mark.parametrize(("merge", "components", "words"), [(True, 1, "merged"), (False, 2, "left apart")])
def test_parts_are_never_joined_or_cracked_in_silence(merge, components, words):
    with pytest.warns(rp.RdmeparWarning) as caught:
        mesh = rp.Mesh.from_arrays(
            np.vstack([TETRAHEDRON, TETRAHEDRON * [1, 1, -1]]), np.arange(8).reshape(2, 4), merge=merge
        )
    assert mesh.components == components and words in str(caught[0].message)


def test_a_crack_between_cells_that_do_not_match_is_told():
    coarse, fine = rp.Mesh.box(1, 2), rp.Mesh.box(1, 3)
    with pytest.warns(rp.RdmeparWarning) as caught:
        rp.Mesh.from_arrays(
            np.vstack([coarse.points, fine.points + [1, 0, 0]]), np.vstack([coarse.cells, fine.cells + 8])
        )
    assert any("crack" in str(warning.message) for warning in caught)


def test_hexahedra_in_any_numbering_leave_no_crack():
    grid = np.arange(64).reshape(4, 4, 4)
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    cells = np.stack([grid[i : i + 3, j : j + 3, k : k + 3].ravel() for i, j, k in corners], axis=1)
    order = np.random.default_rng(1).permutation(64)
    mesh = rp.Mesh.from_arrays(np.argwhere(grid >= 0)[order], np.argsort(order)[cells])
    assert (mesh.measure, mesh.regions["boundary"].measure) == pytest.approx((27, 54))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[1, 2, 3, 4]]), "out of range"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[0, 1, 2, -1]]), "out of range"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON * np.nan, [[0, 1, 2, 3]]), "NaN"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[0, 1, 2, 2.5]]), "whole number"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[0, 1], [2]]), "rectangular"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[0, 1, 2, 3]], thickness=1), "2-D"),
        (lambda: rp.Mesh.from_arrays(TETRAHEDRON, [[0, 1, 2, 3]], unit="s"), "unit"),
        (lambda: rp.Mesh.line(-1, 5), "above zero"),
        (lambda: rp.Mesh.line(1, 1), "at least 2"),
        (lambda: rp.Mesh.box(1, 10**6), "too large"),
        (lambda: rp.Mesh.ball(1, 1e-9), "too large"),
        (lambda: rp.Mesh.line(1, 5).regions["boundry"], "did you mean 'boundary'"),
        (lambda: rp.Mesh.line(1, 5).add_region("far", lambda x, y, z: x > 9), "empty"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(rp.InputError, match=words):
        make()


def diffusing(mesh):
    model = rp.Model(mesh)
    model.add_species("A", 1.0, 500)
    return model


def test_warnings_before_a_run():
    ball = rp.Mesh.ball(1, 0.4)
    with pytest.warns(rp.RdmeparWarning, match="absurd"):
        rp.simulate(diffusing(rp.Mesh.from_arrays(ball.points, ball.cells, unit="m")), [0])
    with pytest.warns(rp.RdmeparWarning, match="closed surface"):
        rp.simulate(diffusing(rp.Mesh.from_arrays(ball.points, ball.regions["boundary"].cells)), [0])
    model = diffusing(ball)
    model.add_reaction("2 A -> 0", "1e10 /M/s")
    with pytest.warns(rp.RdmeparWarning, match="too small for 2 A -> 0"):
        rp.simulate(model, [0])


def test_a_poor_mesh_is_warned_of():
    grid = rp.Mesh.box((2, 1), (9, 9))
    sheared = grid.points @ np.array([[1, 0, 0], [-6, 1, 0], [0, 0, 1]])
    with pytest.warns(rp.RdmeparWarning, match="diffusion on this mesh is poor"):
        rp.simulate(diffusing(rp.Mesh.from_arrays(sheared, grid.cells)), [0])


MANIFEST = json.loads((OUTSIDE / "meshes/manifest.json").read_text())["meshes"] if OUTSIDE.is_dir() else []


@needs_outside
@pytest.mark.parametrize("facts", MANIFEST, ids=lambda facts: facts["file"])
def test_other_peoples_meshes(facts, quietly):
    in_metres = facts["unit_guess"] == "metre"
    mesh, scale = rp.read_mesh(OUTSIDE / "meshes" / facts["file"], "m" if in_metres else "um"), 1e6 if in_metres else 1
    assert mesh.dimension == facts["topological_dim"]
    assert mesh.measure == pytest.approx(facts["measure"] * scale**mesh.dimension, rel=1e-6)
    for name, cells in facts["named_regions"].items():
        region = mesh.regions[name]
        assert len(region.vertices if "vertex" in cells else region.cells) == sum(cells.values())
    if rate := facts.get("p1", {}).get("slowest_mode_eigenvalue"):
        tolerance = 0.1 if "tets.inp" in facts["file"] else 0.05 if facts["vertices"] < 500 else 0.02
        assert slowest(mesh) == pytest.approx(rate / scale**2, rel=tolerance)
    result = rp.simulate(diffusing(mesh), [0, 20 * mesh.volumes.sum() / mesh.whole.conductances().sum()], seed=1)
    assert result["A"].sum(axis=1).tolist() == [500, 500] and result.stats["events"] > 1000


@needs_outside
def test_dolfin_markers_are_the_groups_of_the_gmsh_file_they_came_from():
    converted, original = (rp.read_mesh(OUTSIDE / "meshes/pyurdme" / name, "m") for name in ("coli.xml", "coli.msh"))
    for tag in (73, 74):
        np.testing.assert_allclose(converted.regions[tag].sizes, original.regions[tag].sizes)
