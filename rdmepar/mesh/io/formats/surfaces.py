"""Read STL, OBJ, OFF and VTP. meshio refuses many of those that Blender and others write."""

import itertools
import re
from pathlib import Path

import numpy as np

from rdmepar.errors import InputError, require
from rdmepar.files import decode
from rdmepar.mesh.io.formats.scanning import parse_numbers
from rdmepar.mesh.raw import RawMesh, whole_numbers

# A binary STL file has a header of 80 bytes, a count of 4 bytes, and then one such record for each triangle.
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def add_polygons(raw: RawMesh, polygons: list[list[int]], groups: tuple[str, ...] = ()) -> None:
    for corners, run in itertools.groupby(polygons, len):
        cells = np.array(list(run))
        if corners < 3:
            raise InputError("a face has fewer than three corners; export the surface again")
        if corners > 4:
            cells = np.concatenate([_ears(raw.points, cell) for cell in cells])
        raw.add("quad" if corners == 4 else "triangle", cells, dict.fromkeys(groups, np.arange(len(cells))))


def _ears(points: np.ndarray, polygon: np.ndarray) -> np.ndarray:
    """Cut a polygon, which need not be convex, into triangles by ear clipping."""
    places = points[polygon] - points[polygon[0]]
    normal = np.cross(places, np.roll(places, -1, axis=0)).sum(axis=0)
    left = list(range(len(polygon)))
    triangles = []

    def is_ear(corners: list[int]) -> bool:
        others = places[[index for index in left if index not in corners]]
        sides = [
            np.cross(places[b] - places[a], others - places[a]) @ normal
            for a, b in itertools.pairwise([*corners, corners[0]])
        ]
        is_convex = np.cross(*np.diff(places[corners], axis=0)) @ normal > 0
        holds_another_corner = np.all(np.array(sides) >= 0, axis=0).any()
        return is_convex and not holds_another_corner

    while len(left) > 3:
        candidates = ([left[i - 2], left[i - 1], left[i]] for i in range(len(left)))
        triangles.append(next(filter(is_ear, candidates), left[:3]))
        left.remove(triangles[-1][1])
    return polygon[np.array([*triangles, left])]


def read_stl(path: Path) -> RawMesh:
    data = path.read_bytes()
    count = int.from_bytes(data[80:84], "little")
    if count and 0 <= len(data) - 84 - count * _FACET.itemsize < _FACET.itemsize:  # its header may say "solid" too
        corners = np.frombuffer(data, _FACET, count, 84)["corners"].reshape(-1, 3).astype(float)
    else:
        text = decode(data).lower()
        rows = re.findall(r"^[ \t]*vertex[ \t](.*)", text, re.MULTILINE)
        corners = parse_numbers(" ".join(rows))
        has_an_end = "endsolid" in text[text.rfind("vertex") :].replace(" ", "")
        if not has_an_end or len(rows) % 3 or len(corners) != 3 * len(rows):
            raise InputError("this STL file is truncated or damaged; export it again")
    _, first, which = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_index=True, return_inverse=True)
    raw = RawMesh(corners.reshape(-1, 3)[np.sort(first)])
    raw.add("triangle", np.argsort(np.argsort(first))[which].reshape(-1, 3))
    return raw


def read_obj(text: str) -> RawMesh:
    places: list[str] = []
    parts: list[tuple[tuple[str, ...], list[list[int]]]] = [(("-1",), [])]
    for line in re.sub(r"#.*", "", text).replace("\\\n", " ").splitlines():
        match line.split():
            case ["v", *numbers]:
                places += [*numbers, "none"][:3] if len(numbers) > 1 else ["none"]
            case ["f", *corners]:
                indices = (int(corner.partition("/")[0]) for corner in corners)
                parts[-1][1].append([index - 1 if index >= 0 else len(places) // 3 + index for index in indices])
            case ["g" | "o" as kind, *name]:
                number = int(parts[-1][0][0])
                if kind == "g":
                    number += 1
                names = [str(number)]
                if name:
                    names.append(" ".join(name))
                parts.append((tuple(names), []))
    raw = RawMesh(parse_numbers(" ".join(places)).reshape(-1, 3))
    for groups, polygons in parts:
        add_polygons(raw, polygons, groups)
    return raw


def read_off(text: str) -> RawMesh:
    body = re.sub(r"#.*", "", text)
    header = re.match(r"\s*[A-Z]*OFF", body)
    if header is None:
        raise InputError("an OFF file starts with the word OFF; export it again, as text")
    first, *rows = (parse_numbers(line) for line in body[header.end() :].splitlines() if line.strip())
    vertices, faces = whole_numbers(first[:2])
    if len(rows) != vertices + faces or min(vertices, faces) < 0:
        raise InputError("the rows do not match the counts in the header; export the surface again")
    raw = RawMesh(np.array([row[:3] for row in rows[:vertices]]))
    if any(len(row) <= row[0] for row in rows[vertices:]):
        raise InputError("a face has fewer corners than it says; export the surface again")
    add_polygons(raw, [whole_numbers(row[1 : 1 + int(row[0])]).tolist() for row in rows[vertices:]])
    return raw


def read_vtp(path: Path) -> RawMesh:
    pyvista = require("pyvista", "mesher")
    with pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False):
        surface = pyvista.XMLPolyDataReader(path).read().triangulate()
    raw = RawMesh(np.array(surface.points, float))
    raw.add("triangle", np.array(surface.faces).reshape(-1, 4)[:, 1:])
    return raw
