"""The two formats that end in .xml: DOLFIN's, whose markers meshio drops, and that of STEPS."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from rdmepar import limits
from rdmepar.errors import InputError, located
from rdmepar.files import read_text
from rdmepar.mesh import topology
from rdmepar.mesh.formats.scanning import parse_numbers
from rdmepar.mesh.raw import Labels, RawMesh, group_by, whole_numbers

_SIMPLICES = ["vertex", "line", "triangle", "tetra"]


def read(path: Path) -> RawMesh:
    root = _parse(path)
    if root.tag == "tetmesh":
        return _read_steps(root)
    if root.tag == "dolfin":
        return _read_dolfin(_child(root, "mesh"), path)
    raise InputError(f"this XML file holds <{root.tag[:40]}>, not a DOLFIN or STEPS mesh")


def _parse(path: Path) -> Element:
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, limits.MESH_FILE_BYTES)))
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"the XML is truncated or damaged ({error}); export the mesh again") from None


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    if found is None:
        raise InputError(f"<{parent.tag}> has no <{tag}>; name the file that holds the mesh itself")
    if found.get("size", str(len(found))).strip() != str(len(found)):
        raise InputError(f"<{tag}> claims a size of {found.get('size', '')[:30]} but holds {len(found)} entries")
    return found


def _table(rows: list[str], columns: int) -> np.ndarray:
    values = parse_numbers(" ".join(rows))
    if len(values) != len(rows) * columns:
        raise InputError(f"an entry does not have the {columns} numbers that it needs; export the mesh again")
    return values.reshape(-1, columns)


def _attributes(parent: Element, names: list[str]) -> np.ndarray:
    return _table([" ".join(entry.get(name, "") for name in names) for entry in parent], len(names))


def _read_dolfin(mesh: Element, path: Path) -> RawMesh:
    dimension = {"interval": 1, "triangle": 2, "tetrahedron": 3}.get(mesh.get("celltype", ""))
    if dimension is None:
        raise InputError("the celltype must be interval, triangle or tetrahedron")
    axes = {"1": ["x"], "2": ["x", "y"]}.get(mesh.get("dim", ""), ["x", "y", "z"])
    vertices = _attributes(_child(mesh, "vertices"), ["index", *axes])
    table = _attributes(_child(mesh, "cells"), ["index", *(f"v{corner}" for corner in range(dimension + 1))])
    vertices, table = vertices[np.argsort(vertices[:, 0])], table[np.argsort(table[:, 0])]
    cells = Labels(vertices[:, 0]).positions(table[:, 1:])
    raw = RawMesh(vertices[:, 1:])
    raw.add(_SIMPLICES[dimension], cells)
    for markers in mesh.iterfind("domains/mesh_value_collection"):
        _add_markers(raw, cells, markers)
    for suffix in ("_physical_region", "_facet_region"):
        beside = path.with_name(path.stem + suffix + path.suffix)
        if beside.is_file():
            with located(beside.name):
                root = _parse(beside)
                markers = root.find(".//mesh_value_collection")  # type: ignore[assignment]
                _add_markers(raw, cells, _child(root, "mesh_function") if markers is None else markers)
    return raw


def _add_markers(raw: RawMesh, cells: np.ndarray, markers: Element) -> None:
    codimension = cells.shape[1] - 1 - int(markers.get("dim", "0"))
    if codimension not in (0, 1):
        raw.notes.append("markers on edges or vertices were left out")
        return
    ordered = np.sort(cells, axis=1)
    if markers.tag == "mesh_function":
        index, values = whole_numbers(_attributes(markers, ["index", "value"])).T
        entities = _facets_in_dolfin_order(ordered) if codimension else cells
        if len(index) != len(entities):
            raise InputError(f"there are {len(index):,} markers for {len(entities):,} entities; it is another mesh's")
        entities = entities[Labels(np.arange(len(entities))).positions(index)]
    else:
        index, local, values = whole_numbers(_attributes(markers, ["cell_index", "local_entity", "value"])).T
        entities = ordered[Labels(np.arange(len(cells))).positions(index)]
        if codimension:
            entities = _local_facets(entities)[np.arange(len(index)), local]
    groups = group_by(values)
    if codimension:
        groups.pop("0", None)  # unmarked
        raw.add(_SIMPLICES[cells.shape[1] - 2], entities, groups)
    else:
        raw.blocks[0].groups.update({name: index[rows] for name, rows in groups.items()})


def _local_facets(ordered: np.ndarray) -> np.ndarray:
    """Facet i lies opposite vertex i, except on an interval, where it is vertex i."""
    corners = range(ordered.shape[1])
    return ordered[:, :, None] if len(corners) == 2 else ordered[:, [[j for j in corners if j != i] for i in corners]]


def _facets_in_dolfin_order(ordered: np.ndarray) -> np.ndarray:
    """dolfin-convert numbers facets as it first meets them, cell by cell."""
    every = _local_facets(ordered).reshape(-1, ordered.shape[1] - 1)
    return every[np.sort(topology.distinct(every)[0])]


def _read_steps(root: Element) -> RawMesh:
    def listed(section: str, tag: str, columns: int) -> np.ndarray:
        rows = [f"{entry.get('idx', '')} {entry.findtext(tag, '')}" for entry in _child(root, section)]
        return _table([row.replace(",", " ") for row in rows], 1 + columns)

    def groups(path: str, tag: str, labels: np.ndarray) -> dict[str, np.ndarray]:
        return {
            entry.findtext("id", "").strip(): Labels(labels).positions(
                parse_numbers(entry.findtext(tag, "").replace(",", " "))
            )
            for entry in root.iterfind(path)
        }

    nodes, tetrahedra = listed("nodes", "coords", 3), listed("tetrahedrons", "nodes", 4)
    known, raw = Labels(nodes[:, 0]), RawMesh(nodes[:, 1:], unit="m")
    raw.add("tetra", known.positions(tetrahedra[:, 1:]), groups("compartments/comp", "tets", tetrahedra[:, 0]))
    if root.find("patches/patch") is not None:
        triangles = listed("triangles", "nodes", 3)
        raw.add("triangle", known.positions(triangles[:, 1:]), groups("patches/patch", "tris", triangles[:, 0]))
    return raw
