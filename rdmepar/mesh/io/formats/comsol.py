"""Read COMSOL's text format, .mphtxt. Regions are its domains and boundaries, numbered as COMSOL shows them."""

import re

import numpy as np

from rdmepar.errors import InputError, quote
from rdmepar.mesh.io.formats.scanning import TextNumbers
from rdmepar.mesh.raw import SHAPES, RawMesh, group_by

# Each of COMSOL's types has a kind of cell, and a permutation of its corners. COMSOL lists the corners of a
# quadrilateral in Z order, not round its edge.
_TYPES = {
    "vtx": ("vertex", [0]),
    "edg": ("line", [0, 1]),
    "tri": ("triangle", [0, 1, 2]),
    "quad": ("quad", [0, 1, 3, 2]),
    "tet": ("tetra", [0, 1, 2, 3]),
    "pyr": ("pyramid", [0, 1, 3, 2, 4]),
    "prism": ("wedge", [0, 1, 2, 3, 4, 5]),
    "hex": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def read(text: str) -> RawMesh:
    meshes = re.split(r"(?m)^\s*4 Mesh\b", re.sub(r"#.*", "", text))
    if len(meshes) != 2:
        raise InputError(f"the file holds {len(meshes) - 1} meshes; export exactly one, as a mesh and not a geometry")
    body, *selections = re.split(r"(?m)^\s*9 Selection\b", meshes[1])
    head, *sections = re.split(r"(?m)^[ \t]*\d+ ([A-Za-z]\w*)[ \t]*$", body)
    numbers = TextNumbers(head)
    version, space = map(int, numbers.integers(2))
    if version <= 4:
        count, lowest = map(int, numbers.integers(2))
    else:
        count = _skip_geometric_model(numbers, space)
        lowest = 0
    raw = RawMesh(numbers.floats(count * space).reshape(count, space))
    if numbers.size() != len(sections) // 2:
        raise InputError("the file is truncated: some of its element types are missing; copy or export it again")
    named = [_selection(selection) for selection in selections]
    for name, section in zip(sections[::2], sections[1::2], strict=True):
        if name.removesuffix("2") not in _TYPES:
            raise InputError(f"element type {quote(name)} is not supported")
        kind, permutation = _TYPES[name.removesuffix("2")]
        numbers = TextNumbers(section)
        width, count = map(int, numbers.integers(2))
        nodes = numbers.integers(count * width).reshape(count, width) - lowest
        if version < 4:
            _skip_parameters(numbers, SHAPES[kind][0], space, count)
        entities = numbers.integers(numbers.size())
        if len(entities) not in (0, count):
            raise InputError("the entity indices do not match the elements; export the mesh again")
        dimension = SHAPES[kind][0]
        # In the file, domains count from 1 and everything lower from 0.
        if dimension >= space:
            groups = group_by(entities)
        elif dimension == space - 1:
            groups = group_by(entities + 1)
        else:
            groups = {}
        for label, selected_dimension, members in named:
            if selected_dimension == dimension:
                groups[label] = (entities[:, None] == members).any(axis=1).nonzero()[0]
        raw.add(kind, nodes[:, [*permutation, *range(len(permutation), width)]], groups)
    return raw


def _skip_geometric_model(numbers: TextNumbers, space: int) -> int:
    """Skip the model that COMSOL 6 puts before the vertices, and return their count.

    The count is the number after which just the vertices, and one more number, remain.
    """
    rest = numbers.rest
    fitting = np.flatnonzero((rest > 0) & (rest * space == len(rest) - 2 - np.arange(len(rest))))
    if len(fitting) == 0:
        raise InputError("the list of vertices is truncated or damaged; export the mesh again")
    numbers.floats(int(fitting[0]))
    return numbers.size()


def _skip_parameters(numbers: TextNumbers, dimension: int, space: int, elements: int) -> None:
    """Old files hold each element's place on its geometry, as one to three numbers a node."""
    per_element, count = map(int, numbers.integers(2))
    usual = 3 if (dimension, space) == (2, 3) else 1
    for width in (usual, 1, 2, 3):
        after = numbers.rest[count * per_element * width :][:1]
        if count == 0 or after.tolist() == [elements]:
            numbers.floats(count * per_element * width)
            return
    raise InputError("the element parameters are truncated or damaged; export the mesh again")


def _selection(text: str) -> tuple[str, int, list[int]]:
    """Return the label, the dimension and the entities of a selection."""
    parts = re.match(r"\s*\d+\s+\d+ (.*?)\s*\n\s*\d+ \S+\s+(.*)", text, re.DOTALL)
    if parts is None:
        raise InputError("a selection is truncated or damaged; export the mesh again")
    numbers = TextNumbers(parts[2])
    return parts[1], numbers.size(), numbers.integers(numbers.size()).tolist()
