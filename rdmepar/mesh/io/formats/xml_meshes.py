"""Read the two formats that end in .xml: DOLFIN's, whose markers meshio drops, and that of STEPS."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from rdmepar import limits
from rdmepar.errors import InputError, located, warn
from rdmepar.files import beside, read_text
from rdmepar.mesh import topology
from rdmepar.mesh.io.formats.scanning import parse_numbers
from rdmepar.mesh.raw import Labels, RawMesh, group_by, whole_numbers

# These are the kinds of simplex, by dimension.
_SIMPLICES = ["vertex", "line", "triangle", "tetra"]
# It takes this many markers to infer how facets are numbered. Fewer may fit the wrong numbering better, by chance.
# The number is a choice, and is not derived.
_FEWEST_MARKERS = 4


def read(path: Path) -> RawMesh:
    root = _parse(path)
    if root.tag == "tetmesh":
        return _read_steps(root)
    if root.tag == "dolfin":
        return _read_dolfin(_child(root, "mesh"), path)
    raise InputError(f"this XML file holds <{root.tag[:40]}>, not a DOLFIN or STEPS mesh")


def _parse(path: Path) -> Element:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, limits.MESH_FILE_BYTES))
    # Some versions of STEPS write the type of an ROI without quotes.
    text = re.sub(r"<ROI\s[^>]*>", lambda tag: re.sub(r"(\stype\s*=\s*)(\w+)", r'\1"\2"', tag[0]), text)
    try:
        return ElementTree.fromstring(text)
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
    vertices = vertices[np.argsort(vertices[:, 0])]
    table = table[np.argsort(table[:, 0])]
    cells = Labels(vertices[:, 0]).positions(table[:, 1:])
    raw = RawMesh(vertices[:, 1:])
    raw.add(_SIMPLICES[dimension], cells)
    for markers in mesh.iterfind("domains/mesh_value_collection"):
        _add_markers(raw, cells, markers)
    for suffix in ("_physical_region", "_facet_region"):
        markers_file = beside(path, path.stem + suffix + path.suffix)
        if markers_file.is_file():
            with located(markers_file.name):
                root = _parse(markers_file)
                markers = root.find(".//mesh_value_collection")  # type: ignore[assignment]
                _add_markers(raw, cells, _child(root, "mesh_function") if markers is None else markers)
    return raw


def _add_markers(raw: RawMesh, cells: np.ndarray, markers: Element) -> None:
    """Add DOLFIN's markers of cells or of facets to the mesh, as groups."""
    codimension = cells.shape[1] - 1 - int(markers.get("dim", "0"))
    if codimension not in (0, 1):
        raw.notes.append("markers on edges or vertices were left out")
        return
    ordered = np.sort(cells, axis=1)
    if markers.tag == "mesh_function":
        index, values = whole_numbers(_attributes(markers, ["index", "value"])).T
        entities = topology.faces(ordered, ordered.shape[1] - 1)[0] if codimension else cells
        if len(index) != len(entities):
            raise InputError(f"there are {len(index):,} markers for {len(entities):,} entities; it is another mesh's")
        rows = Labels(np.arange(len(entities))).positions(index)
        if codimension and entities.shape[1] > 1:  # on a line, a facet has its vertex's number
            numbering = _facet_numbering(ordered, raw.blocks[0].groups, rows[values != 0], values[values != 0])
            if numbering is None:
                warn(
                    "the facet markers were left out: DOLFIN's versions number facets differently, and these fit "
                    "either way; read the mesh that the XML was converted from"
                )
                return
            rows = numbering[rows]
            raw.notes.append("the file does not say how facets are numbered; that was inferred from the markers")
        entities = entities[rows]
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
    if len(corners) == 2:
        return ordered[:, :, None]
    return ordered[:, [[j for j in corners if j != i] for i in corners]]


def _facet_numbering(
    ordered: np.ndarray, regions: dict[str, np.ndarray], marked: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """Return, for each of the file's facet numbers, its row among the sorted facets, or None if there is no telling.

    Early DOLFIN numbers facets as it meets them, cell by cell, and later DOLFIN by their sorted vertices. The file does
    not say which, but the wrong numbering scatters the markers.
    """
    every = _local_facets(ordered).reshape(-1, ordered.shape[1] - 1)
    first, which = topology.distinct(every)
    numberings = [np.arange(len(first)), np.argsort(first)]
    as_sorted, as_met = (np.bincount(numbering[marked], values, len(first)) for numbering in numberings)
    if np.array_equal(as_sorted, as_met):
        return numberings[0]
    if len(marked) < _FEWEST_MARKERS:
        return None

    region = np.zeros(len(ordered), int)
    for number, rows in enumerate(regions.values(), 1):
        region[rows] = number
    tags = np.repeat(region, ordered.shape[1])
    is_border = (np.bincount(which) == 1) | (np.bincount(which, tags != tags[first][which]) > 0)

    def loose_rims(rows: np.ndarray) -> int:
        rims = topology.faces(every[first[rows]], every.shape[1] - 1)[1]
        pairs = np.column_stack([rims.ravel(), np.repeat(values, rims.shape[1])])
        return int((np.unique(pairs, axis=0, return_counts=True)[1] == 1).sum())

    rims = [loose_rims(numbering[marked]) for numbering in numberings]
    on_borders = [is_border[numbering[marked]].all() for numbering in numberings]
    for this, other in ((0, 1), (1, 0)):
        only_this_is_on_borders = on_borders[this] and not on_borders[other]
        if 2 * rims[this] < rims[other] or (rims[this] <= rims[other] and only_this_is_on_borders):
            return numberings[this]
    return None


def _read_steps(root: Element) -> RawMesh:
    def listed(section: str, tag: str, columns: int) -> np.ndarray:
        rows = [f"{entry.get('idx', '')} {entry.findtext(tag, '')}" for entry in _child(root, section)]
        return _table([row.replace(",", " ") for row in rows], 1 + columns)

    def members(entry: Element, tag: str, labels: np.ndarray) -> np.ndarray:
        return Labels(labels).positions(parse_numbers(entry.findtext(tag, "").replace(",", " ")))

    def groups(path: str, tag: str, labels: np.ndarray) -> dict[str, np.ndarray]:
        return {entry.findtext("id", "").strip(): members(entry, tag, labels) for entry in root.iterfind(path)}

    def of_interest(kind: str, labels: np.ndarray) -> dict[str, np.ndarray]:
        """STEPS' kinds are 0 for vertices, 1 for triangles and 2 for tetrahedra."""
        named = ((entry.get("id", ""), entry) for entry in root.iterfind(f"ROI_records/ROI[@type='{kind}']"))
        return {f"{name}_roi" if name in taken else name: members(entry, "indices", labels) for name, entry in named}

    taken = {name.findtext(".", "").strip() for name in root.iterfind("*/*/id")}  # by compartments and patches
    nodes = listed("nodes", "coords", 3)
    tetrahedra = listed("tetrahedrons", "nodes", 4)
    known = Labels(nodes[:, 0])
    raw = RawMesh(nodes[:, 1:], unit="m")
    compartments = groups("compartments/comp", "tets", tetrahedra[:, 0])
    raw.add("tetra", known.positions(tetrahedra[:, 1:]), compartments | of_interest("2", tetrahedra[:, 0]))
    if root.find("patches/patch") is not None or root.find("ROI_records/ROI[@type='1']") is not None:
        triangles = listed("triangles", "nodes", 3)
        patches = groups("patches/patch", "tris", triangles[:, 0])
        raw.add("triangle", known.positions(triangles[:, 1:]), patches | of_interest("1", triangles[:, 0]))
    for name, vertices in of_interest("0", nodes[:, 0]).items():
        raw.add("vertex", vertices[:, None], {name: np.arange(len(vertices))})
    return raw
