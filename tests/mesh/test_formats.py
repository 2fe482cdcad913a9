import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import rdmepar as rp
from tests.mesh import samples
from validation.shapes import gmsh_file


def read(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return rp.read_mesh(name)


def measures(mesh):
    return {name: region.measure for name, region in mesh.regions.items() if name != "boundary"}


@pytest.mark.parametrize(
    ("name", "regions"),
    [
        ("two.msh", {"upper": 1 / 6, "both µ": 1 / 2, "floor": 1 / 2}),
        ("two.inp", {"upper": 1 / 6, "lower": 1 / 3, "both": 1 / 2, "floor": 1 / 2, "rest": 1 / 4}),
        ("dolfin.xml", {"73": 1 / 6, "5": 1 / 3, "9": 1 / 2}),
        ("steps.xml", {"upper": 1 / 6, "floor": 1 / 2}),
        ("two.mphtxt", {"1": 1 / 6, "2": 1 / 3, "6": 1 / 2, "upper half": 1 / 6}),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("latin-1", "\r")]
)
def test_text_formats_as_people_save_them(name, regions, encoding, ending):
    mesh = read(name, samples.TEXTS[name].replace("\n", ending), encoding)
    assert mesh.measure == pytest.approx(1 / 2) and len(mesh.cells) == 2
    assert measures(mesh) == pytest.approx(regions)


def test_comsol_6_with_its_geometric_model():
    model = "1 # Include geometric model\n4\n0\n0\n6\n2\n0 # Voids are labeled\n0\n0\n0\n5 # number of mesh vertices\n"
    text = re.sub("5 # number of mesh.*\n.*\n", model, samples.COMSOL.replace("4 # version", "8 # version"))
    assert measures(read("new.mphtxt", text)) == measures(read("old.mphtxt", samples.COMSOL))


def test_swc():
    mesh = read("cell.swc", samples.SWC)
    assert (mesh.dimension, mesh.measure, len(mesh.points)) == (1, 9, 4)
    assert mesh.volumes.sum() == pytest.approx(np.pi * (32 / 3 + 3 + 6 / 4))
    assert mesh.regions["membrane"].measure == pytest.approx(np.pi * (16 + 6 + 6))
    assert [mesh.regions[name].measure / np.pi for name in ("soma", "dendrite")] == pytest.approx([32 / 3 + 1.5, 2.5])
    assert mesh.regions["axon"].measure == pytest.approx(np.pi / 2) and "zero length" in " ".join(mesh.repairs)


def test_dolfin_markers_beside_the_mesh():
    function = '<dolfin><mesh_function dim="{}" size="{}">{}</mesh_function></dolfin>'
    for suffix, dimension, values in [("physical", 3, [73, 5]), ("facet", 2, [0, 0, 0, 9, 0, 0, 0])]:
        entities = samples.rows('<entity index="{}" value="{}"/>', zip(values, strict=True))
        Path(f"bare_{suffix}_region.xml").write_text(function.format(dimension, len(values), entities))
    mesh = read("bare.xml", re.sub("<domains>.*</domains>", "", samples.DOLFIN, flags=re.DOTALL))
    assert measures(mesh) == pytest.approx({"73": 1 / 6, "5": 1 / 3, "9": 1 / 2})
    assert mesh.regions[9].vertices.tolist() == [0, 1, 2]


def test_tetgen():
    Path("two.node").write_text("5 3 0 0\n" + samples.rows("{} {} {} {} # a point", samples.POINTS, 1))
    Path("two.face").write_text("1 1\n1 1 2 3 4\n")
    mesh = read("two.ele", "2 4 1\n1 1 2 3 4 7\n2 1 3 2 5 8\n")
    assert measures(mesh) == pytest.approx({"7": 1 / 6, "8": 1 / 3, "4": 1 / 2})


def two_boxes(gmsh):
    shapes = gmsh.model.occ
    shapes.fragment([(3, shapes.addBox(0, 0, 0, 1, 1, 1))], [(3, shapes.addBox(1, 0, 0, 2, 1, 1))])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], 73)
    gmsh.model.addPhysicalGroup(3, [1, 2], 5, "all")
    gmsh.model.addPhysicalGroup(
        2, [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(0.9, -1, -1, 1.1, 2, 2, 2)], 5, "wall"
    )


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ElementOrder": 2},
        {"partitions": 3},
        {"partitions": 3, "PartitionCreateGhostCells": 1},
        {"SubdivisionAlgorithm": 2},
    ],
    ids=str,
)
def test_what_gmsh_writes(version, binary, options, gmsh):
    mesh = rp.read_mesh(gmsh_file("boxes.msh", two_boxes, 0.6, MshFileVersion=version, Binary=binary, **options))
    assert mesh.regions["boundary"].measure == pytest.approx(14)
    assert {name: measures(mesh)[name] for name in ("73", "all", "wall")} == pytest.approx(
        {"73": 1, "all": 3, "wall": 1}
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("all.msh", {"SaveAll": 1}),
        ("all.msh", {"SaveAll": 1, "Binary": 1, "SaveParametric": 1}),
        ("boxes.vtk", {"Binary": 1}),
        ("boxes.vtk", {"ElementOrder": 2}),
        ("boxes.mesh", {}),
        ("boxes.inp", {"ElementOrder": 2, "SaveGroupsOfNodes": 1}),
    ],
)
def test_gmsh_exports(name, options, gmsh):
    mesh = rp.read_mesh(gmsh_file(name, two_boxes, 0.6, **options))
    assert (mesh.measure, mesh.regions["boundary"].measure) == pytest.approx((3, 14))
    assert any(region.dimension == 3 and region.measure == pytest.approx(1) for region in mesh.regions.values())


@pytest.mark.parametrize("suffix", [".vtk", ".vtu", ".xdmf", ".mesh"])
def test_mixed_cells_through_meshio(suffix):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0, 0)]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    meshio.write(f"sheet{suffix}", meshio.Mesh(np.array(points, float), cells, cell_data={"tag": [[73], [5]]}))
    assert measures(rp.read_mesh(f"sheet{suffix}", "nm", thickness=2)) == pytest.approx({"73": 2e-6, "5": 1e-6})


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("two.msh", "$EndElements\n", "", "truncated"),
        ("two.msh", "$Nodes\n5", "$Nodes\n999999999999", "header claims"),
        ("two.msh", "$Elements\n4", "$Elements\n999999999999", "header claims"),
        ("two.msh", "15 0 0 -2", "15 0 nan -2", "NaN"),
        ("two.msh", "15 0 0 -2", "15 0 0 -2,5", "decimals with a point"),
        ("two.msh", "12 15", "12 16", "out of range"),
        ("two.msh", "2.2 0 8", "4.0 0 8", "4.1 or 2.2"),
        ("two.inp", "2, 5\n", "2\n", "truncated"),
        ("two.inp", "C3D4", "SPRING1", "SPRING1"),
        ("two.inp", "7, 8, 1", "7, 99999999999, 1", "GENERATE"),
        ("two.inp", "*Heading", "*Include, input=more.inp", "flat file"),
        ("dolfin.xml", "</dolfin>", "", "truncated"),
        ("dolfin.xml", 'vertices size="5"', 'vertices size="99999999999"', "claims"),
        ("dolfin.xml", "<dolfin>", '<!DOCTYPE d [<!ENTITY a "b">]><dolfin>', "damaged"),
        ("two.mphtxt", "5 # number of mesh", "99999999999 # number of mesh", "header claims"),
        ("cell.swc", "0.5 2", "0.5 9", "out of range"),
        ("cell.swc", "0.5 2", "0 2", "no radius"),
    ],
)
def test_damaged_files(name, old, new, words):
    assert old in samples.TEXTS[name]
    with pytest.raises(rp.InputError, match=f"{name}.*{words}"):
        read(name, samples.TEXTS[name].replace(old, new))


SUFFIXES = [
    ".msh",
    ".inp",
    ".xml",
    ".vtk",
    ".vtu",
    ".xdmf",
    ".mesh",
    ".node",
    ".mphtxt",
    ".swc",
    ".txt",
    ".stl",
    ".off",
    ".ply",
    ".obj",
]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("text", ["", "Dear reader,\nthis is no mesh.\n", "# only a comment\n"])
def test_any_text_file(suffix, text):
    with pytest.raises(rp.InputError, match=f"letter\\{suffix}"):
        read(f"letter{suffix}", text)


@pytest.mark.parametrize(
    ("suffix", "options"), [(".vtk", {"binary": False}), (".vtk", {}), (".vtu", {}), (".mesh", {})]
)
def test_a_truncated_file_is_never_a_smaller_mesh(suffix, options):
    box = rp.Mesh.box(1, 4)
    meshio.write(f"whole{suffix}", meshio.Mesh(box.points, [("tetra", box.cells)]), **options)
    data = Path(f"whole{suffix}").read_bytes()
    for share in np.linspace(0.01, 0.97, 25):
        Path(f"cut{suffix}").write_bytes(data[: int(share * len(data))])
        with pytest.raises(rp.InputError, match="cut"):
            rp.read_mesh(f"cut{suffix}")
