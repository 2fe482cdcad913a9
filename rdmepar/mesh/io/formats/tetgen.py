"""Read TetGen and Triangle: .node, .ele and .face. meshio loops for ever on a short file, and ignores .face."""

import re
from pathlib import Path

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError, located
from rdmepar.files import beside, read_text
from rdmepar.mesh.io.formats.scanning import TextNumbers
from rdmepar.mesh.raw import Labels, RawMesh, group_by, whole_numbers

# The kind of a cell of first or second order follows from its number of nodes.
_KINDS = {3: "triangle", 6: "triangle", 4: "tetra", 10: "tetra"}


def read(path: Path) -> RawMesh:
    header, nodes = _table(beside(path, path.stem + ".node"))
    space = int(header[1])
    if space not in (2, 3) or nodes.shape[1] <= space:
        raise InputError("the .node file must give 2 or 3 coordinates, as its header says; export the mesh again")
    known = Labels(nodes[:, 0])
    raw = RawMesh(nodes[:, 1 : 1 + space])
    header, cells = _table(beside(path, path.stem + ".ele"))
    width = int(header[1])
    if width not in _KINDS or cells.shape[1] <= width:
        raise InputError("the .ele file must give 3, 4, 6 or 10 nodes, as its header says; export the mesh again")
    attributes = cells[:, 1 + width :]
    groups = group_by(attributes[:, -1]) if attributes.size and np.all(attributes[:, -1] % 1 == 0) else {}
    raw.add(_KINDS[width], known.positions(cells[:, 1 : 1 + width]), groups)
    if beside(path, path.stem + ".face").is_file():
        header, facets = _table(beside(path, path.stem + ".face"))
        if header[1] and len(facets):
            # With -o2, TetGen 1.5 puts three more nodes before the marker; earlier ones do not. -nn adds two after it.
            if facets.shape[1] < 5:
                raise InputError("the .face file has no markers, though its header says so; export the mesh again")
            marker_column = 7 if width == 10 and facets.shape[1] > 7 else 4
            groups = group_by(whole_numbers(facets[:, marker_column]))
            groups.pop("0", None)
            raw.add("triangle", known.positions(facets[:, 1:4]), groups)
    return raw


def _table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the first two numbers of a file's header, and its rows."""
    with located(path.name):
        first, _, body = re.sub(r"#.*", "", read_text(path, limits.MESH_FILE_BYTES)).strip().partition("\n")
        header = TextNumbers(first).integers(2)
        count = int(header[0])
        columns = len(body.strip().partition("\n")[0].split())
        numbers = TextNumbers(body)
        table = numbers.floats(count * max(columns, 1))
        if len(numbers.rest) or (count == 0 and path.suffix.lower() != ".face"):
            raise InputError("the rows do not match the count in the header; export the mesh again")
        return header, table.reshape(count, max(columns, 1))
