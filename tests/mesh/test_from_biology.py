"""Meshes from surfaces and images, and the files of surfaces."""

from pathlib import Path

import numpy as np
import pytest
import pyvista
import tifffile

import rdmepar as rp
from rdmepar.cli import main
from rdmepar.mesh.discretise import quality
from tests.mesh import samples
from tests.support import ROOT, two_rooms

pytestmark = pytest.mark.filterwarnings("error::rdmepar.RdmeparWarning")


def arrays(surface):
    surface = surface.triangulate().clean()
    return np.array(surface.points, float), surface.faces.reshape(-1, 4)[:, 1:]


def assert_sound(mesh):
    assert mesh.components == 1 and not quality.diagnostics(mesh, errors := quality.diffusion_errors(mesh.whole, 3))
    assert np.abs(errors).max() < 0.03


@pytest.mark.slow
def test_nested_surfaces_become_regions_from_the_command_line():
    outer, inner = pyvista.Sphere(radius=1e-6), pyvista.Sphere(radius=4e-7, center=(2e-7, 0, 0))
    outer.save("cytosol.stl"), inner.save("nucleus.vtp")
    assert main(["mesh", "nucleus.vtp", "cytosol.stl", "--unit", "m", "--spacing", "0.3", "-o", "cell.vtu"]) == 0
    mesh = rp.read_mesh("cell.vtu")
    assert mesh.regions["nucleus"].measure == pytest.approx(1e18 * inner.volume, 0.02)
    assert mesh.regions["cytosol"].measure == pytest.approx(1e18 * (outer.volume - inner.volume), 0.02)
    assert mesh.interface("cytosol", "nucleus").measure == pytest.approx(1e12 * inner.area, 0.03)
    assert_sound(mesh)


def test_holes_are_closed_and_crossings_are_placed():
    points, triangles = arrays(pyvista.Cube())
    with pytest.warns(rp.RdmeparWarning, match=r"1 holes .* around \("):
        assert rp.Mesh.from_surface((points, [*triangles[1:5], *triangles[5:, ::-1]]), 0.5).measure == pytest.approx(
            1, 0.02
        )
    with pytest.raises(rp.InputError, match="open, most widely around"):
        rp.Mesh.from_surface((points, triangles[:4]), 0.5)
    with pytest.warns(rp.RdmeparWarning, match="crosses .* around"):
        both = rp.Mesh.from_surface((np.vstack([points, points + 0.5]), np.vstack([triangles, triangles + 8])), 0.5)
    assert both.measure == pytest.approx(1.875, 0.02)


def ball_image(voxel, radius=2.0, inner=1.0):
    axes = np.meshgrid(*(np.arange(-2.45, 2.5, side) for side in voxel), indexing="ij")
    distance = np.linalg.norm(axes, axis=0)
    return (distance < radius) * 1 + (np.linalg.norm([axes[0] - 0.4, *axes[1:]], axis=0) < inner)


@pytest.mark.parametrize(
    ("voxel", "spacing"), [((0.1, 0.1, 0.1), None), ((0.1, 0.1, 0.3), None), ((0.1, 0.1, 0.1), 0.3)]
)
def test_an_image_has_smooth_membranes(voxel, spacing):
    mesh = rp.Mesh.from_image(ball_image(voxel), voxel, {1: "cytosol", 2: "nucleus"}, spacing)
    assert mesh.measure == pytest.approx(32 / 3 * np.pi, 0.02) and mesh.regions["nucleus"].measure == pytest.approx(
        4.19, 0.04
    )
    assert mesh.regions["boundary"].measure == pytest.approx(16 * np.pi, 0.03)
    assert mesh.interface("cytosol", "nucleus").measure == pytest.approx(4 * np.pi, 0.05)
    if spacing:
        assert_sound(mesh)
        assert quality.slowest_modes(mesh.whole.conductances(), mesh.volumes, 1) == pytest.approx(
            (2.0816 / 2) ** 2, 0.02
        )


def test_flat_images_borders_and_tiff_stacks():
    disc = rp.Mesh.from_image(ball_image((0.1, 0.1)), 0.1, thickness=2)
    assert disc.whole.measure == pytest.approx(8 * np.pi, 0.01) and disc.regions["boundary"].measure == pytest.approx(
        8 * np.pi, 0.01
    )
    labels = np.ones((10, 6, 4), np.uint8)
    labels[6:] = 2
    tifffile.imwrite("cell.tif", labels.T, imagej=True)
    Path("model.toml").write_text(
        '[mesh]\nimage = "cell.tif"\nvoxel = ["100 nm", 0.2, 0.5]\nnames = {2 = "tip"}\n[species.A]\n'
    )
    mesh = rp.read_model("model.toml").mesh
    assert np.ptp(mesh.points, axis=0) == pytest.approx([1, 1.2, 2]) and mesh.regions["tip"].measure == pytest.approx(
        0.96, 1e-3
    )
    for bad, message in (labels * 0, "every label is 0"), (labels / 3, "whole numbers"), ("model.toml", "TIFF"):
        with pytest.raises(rp.InputError, match=message):
            rp.Mesh.from_image(bad)


@pytest.mark.parametrize(
    "make",
    [
        two_rooms,
        lambda: rp.read_mesh(ROOT / "meshes/dendrite.swc"),
        lambda: rp.Mesh.box((1, 2), 4, thickness=3, periodic="x"),
    ],
)
def test_a_saved_mesh_comes_back_whole(make):
    (mesh := make()).save("a.vtu")
    again, shown = rp.read_mesh("a.vtu"), pyvista.read("a.vtu")
    assert {name: part.measure for name, part in again.regions.items()} == {
        n: p.measure for n, p in mesh.regions.items()
    }
    assert (again.jump_rates() != mesh.jump_rates()).nnz == 0 and "region boundary" in shown.point_data
    if mesh.dimension == 3:
        shown.save("resaved.vtu")
        assert rp.read_mesh("resaved.vtu").regions["left"].measure == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", samples.SURFACES)
def test_files_of_surfaces(name, encoding):
    Path(name.upper()).write_text(samples.SURFACES[name] + "\n", encoding, newline="\r\n")
    assert rp.read_mesh(name.upper()).measure == pytest.approx(1.5 + 3**0.5 / 2)


def test_a_polygon_that_is_not_convex_and_a_sheet_with_a_hole():
    Path("l.obj").write_text("v 2 0 0\nv 2 1 0\nv 1 1 0\nv 1 2 0\nv 0 2 0\nv 0 0 0\nf 1 2 3 4 5 6\n")
    assert rp.read_mesh("l.obj").measure == pytest.approx(3)
    Path("open.obj").write_text(samples.OBJ.removesuffix("f 2 3 4\n"))
    assert "from_surface" in quality.diagnostics(rp.read_mesh("open.obj"))[0]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("is_active", [False, True])
@pytest.mark.parametrize("kind", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_tags_in_legacy_vtk(kind, is_active, binary):
    grid = two_rooms(2)
    cells = pyvista.UnstructuredGrid({10: grid.cells}, grid.points.copy())
    cells.cell_data["part"] = (3 + 4 * grid.regions["left"].members).astype(kind)
    cells.set_active_scalars("part" if is_active else None)
    cells.save("a.vtk", binary=binary)
    Path("a.vtk").write_bytes(b"\xef\xbb\xbf" + Path("a.vtk").read_bytes().replace(b"vtk output", b"in \xb5m"))
    assert rp.read_mesh("a.vtk").regions["7"].measure == pytest.approx(1)


@pytest.mark.parametrize(
    ("soma", "parent"),
    [
        ("1 1 0 0 0 5 -1\n2 1 0 -5 0 5 1\n3 1 0 5 0 5 1\n", 1),
        (
            "".join(
                f"{i + 1} 1 {5 * np.cos(i * np.pi / 4)} {5 * np.sin(i * np.pi / 4)} 0 0.1 {i or -1}\n" for i in range(8)
            ),
            3,
        ),
    ],
)
def test_somas_that_stand_for_a_ball(soma, parent):
    Path("lone.swc").write_text(soma)
    Path("cell.swc").write_text(soma + f"20 3 0 6 0 1 {parent}\n21 3 0 9 0 0 20\n")
    assert rp.read_mesh("lone.swc").whole.measure == pytest.approx(500 * np.pi / 3)
    assert rp.read_mesh("cell.swc").whole.measure == pytest.approx(500 * np.pi / 3 + 7 * np.pi, abs=0.1)


def test_tetgen_in_capitals_and_a_gmsh_group_of_number_zero():
    for suffix, text in samples.TETGEN.items():
        Path("TWO" + suffix.upper()).write_text(text)
    assert len(rp.read_mesh("TWO.NODE").cells) == 2
    Path("a.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 0 "first"\n$EndPhysicalNames\n$Nodes\n3\n1 0 0 0\n'
        "2 1 0 0\n3 3 0 0\n$EndNodes\n$Elements\n2\n1 1 2 0 1 1 2\n2 1 2 5 1 2 3\n$EndElements\n"
    )
    assert rp.read_mesh("a.msh").regions["first"].measure == pytest.approx(1)
