"""Read the formats that meshio reads well: VTK, VTU, XDMF, Medit, PLY and the like."""

import codecs
import contextlib
import io
import mmap
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from rdmepar.errors import InputError, quote
from rdmepar.files import decode
from rdmepar.mesh.io.formats.surfaces import add_polygons
from rdmepar.mesh.raw import SHAPES, RawMesh, group_by

# An array with more distinct values numbers cells, not regions. It is a round number.
_MOST_TAGS = 1000
# meshio needs these other names for the integer types in a .vtk file of version 5.
_SMALL_TYPES = {
    b"unsigned_char": b"vtktypeuint8",
    b"signed_char": b"vtktypeint8",
    b"char": b"vtktypeint8",
    b"unsigned_short": b"vtktypeuint16",
    b"short": b"vtktypeint16",
    b"int": b"vtktypeint32",
    b"unsigned_int": b"vtktypeuint32",
    b"unsigned_long": b"vtktypeuint64",
    b"long": b"vtktypeint64",
    b"vtkIdType": b"vtktypeint32",
}
# These patterns find the number of cells that each piece of a file claims to have.
_CELL_COUNTS = {".vtu": rb"<Piece\s[^>]*?NumberOfCells\s*=\s*[\"']\s*(\d+)", ".vtk": rb"(?i)\nCELL_TYPES[ \t]+(\d+)"}


def read(path: Path) -> RawMesh:
    mesh = _load(path)
    raw = RawMesh(np.asarray(mesh.points))
    tags = {name: arrays for name, arrays in mesh.cell_data.items() if _are_tags(arrays)}
    named = {name: tags.pop(name) for name in list(tags) if name.startswith("region ")}  # as rdmepar writes them
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for index, block in enumerate(mesh.cells):
        groups: dict[str, np.ndarray] = {}
        for name, arrays in tags.items():
            groups |= group_by(np.ravel(arrays[index]), f"{name}:" if len(tags) > 1 else "")
        groups |= {unquote(name[7:]): np.flatnonzero(arrays[index]) for name, arrays in named.items()}
        for name, rows in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and rows[index] is not None:
                groups[name] = np.asarray(rows[index])
                if path.suffix.lower() == ".f3grid":  # this reader alone counts from the first block
                    groups[name] = groups[name] - starts[index]
        if block.type == "polygon" and path.suffix.lower() == ".ply":
            add_polygons(raw, np.asarray(block.data).tolist())
            continue
        kind, nodes = _shape(block.type, np.asarray(block.data))
        raw.add(kind, nodes, groups)
    return raw


@contextlib.contextmanager
def tidied(path: Path) -> Iterator[Path]:
    """Yield the path of a copy in the form that meshio insists on."""
    suffix = path.suffix.lower()
    if suffix not in (".vtk", ".ply", ".mesh", ".vtu"):
        yield path
        return
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    says_binary = re.search(r"(?im)^[ \t]*(format )?binary(_|\s*$)", decode(data[:1000]))
    if not says_binary and b'encoding="raw"' not in data:
        data = re.sub(r'encoding="(?!base64)[^"]*"', "", decode(data), count=1).lstrip().encode()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh" + suffix).write_bytes(_plain_vtk(data) if suffix == ".vtk" else data)
        yield Path(folder, "mesh" + suffix)


def _plain_vtk(data: bytes) -> bytes:
    """VTK 9 writes small whole numbers as colours, or as a type of its own. Gmsh leaves out the last line's end."""
    version, _, rest = data.split(b"\n", 2)
    is_text = rest.lstrip()[:5].upper() == b"ASCII"

    def as_numbers(found: re.Match) -> bytes:
        values = b""
        if is_text:
            values = " ".join(str(round(255 * float(word))) for word in found[3].split()).encode() + b"\n"
        return b"\nSCALARS %s unsigned_char %s\nLOOKUP_TABLE default\n%s" % (found[1], found[2], values)

    colours = rb"\nCOLOR_SCALARS (\S+) (\d) *\n"
    if is_text:
        colours += rb"([-+.e\d\s]*\n)"
    rest = re.sub(colours, as_numbers, rest)
    names = _SMALL_TYPES if b"Version 5" in version else {b"signed_char": b"char"}
    typed = rb"(\n(?:SCALARS \S+|\S+ \d+ \d+) )(%s)(?=( \d)? *\n)" % b"|".join(names)
    rest = re.sub(typed, lambda found: found[1] + names[found[2]], rest)
    if not rest.endswith(b"\n"):
        rest += b"\n"
    return b"\n".join([version, b"mesh", rest])


def _load(path: Path) -> Any:
    import meshio
    from meshio._helpers import reader_map  # meshio.read would print its error and exit the process

    formats = meshio.extension_to_filetypes.get(path.suffix.lower())
    if not formats:
        raise InputError(
            "this is no mesh format; use .msh, .inp, .node, .xml, .vtk, .vtu, .xdmf, .mesh, .mphtxt, .stl or .swc"
        )
    printed = io.StringIO()
    with contextlib.redirect_stderr(printed), contextlib.redirect_stdout(printed), tidied(path) as whole:
        mesh = reader_map[formats[0]](str(whole))
    _check_all_cells_came(path, sum(map(len, mesh.cells)))
    return mesh


def _check_all_cells_came(path: Path, found: int) -> None:
    """meshio skips VTK cells that it does not know, with only a printed word, and keeps only a .vtu's last piece."""
    if pattern := _CELL_COUNTS.get(path.suffix.lower()):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            counts = [int(count) for count in re.findall(pattern, data)]
        if found < sum(counts) and len(counts) > 1:
            raise InputError(f"the mesh is in {len(counts)} pieces; open it in ParaView and save it again, as one")
        if found < sum(counts):
            raise InputError("some cells are of a kind that cannot be read; convert them to simplices or hexahedra")


def _shape(name: str, nodes: np.ndarray) -> tuple[str, np.ndarray]:
    kind = re.sub(r"^vtk_lagrange_|\d+$", "", name.lower())
    kind = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}.get(kind, kind)
    if kind == "pixel":
        return "quad", nodes[:, [0, 1, 3, 2]]
    if kind == "polygon" and nodes.shape[1] in (3, 4):
        kind = "triangle" if nodes.shape[1] == 3 else "quad"
    if kind not in SHAPES:
        raise InputError(f"cells of kind {quote(name)} are not supported; convert them to simplices or hexahedra")
    return kind, nodes


def _are_tags(arrays: list[np.ndarray]) -> bool:
    """Return True if the arrays hold one whole number for each cell, and few enough distinct ones to be regions."""
    if any(np.size(array) != len(array) for array in arrays):
        return False
    values = np.unique(np.concatenate([np.ravel(array) for array in arrays]))
    whole = values.dtype.kind in "iu" or bool(np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0))
    return whole and len(values) <= _MOST_TAGS and bool(values.any())
