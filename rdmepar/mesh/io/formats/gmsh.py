"""Read Gmsh 2.2 and 4.1, ASCII or binary.

meshio fails on partitions and SaveAll, and keeps one group for each cell.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rdmepar.errors import InputError, warn
from rdmepar.files import decode
from rdmepar.mesh.io.formats.scanning import BinaryNumbers, Numbers, TextNumbers
from rdmepar.mesh.raw import SHAPES, Labels, RawMesh, group_by, whole_numbers

# For each kind of cell, these are Gmsh's codes of element types, each with its number of nodes.
_NODES_BY_TYPE = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
# This is the same table, by code.
_TYPES = {code: (kind, nodes) for kind, codes in _NODES_BY_TYPE.items() for code, nodes in codes.items()}
# This many numbers are searched at once for a run of like elements. It is a round number.
_LOOK_AHEAD = 2**18


@dataclass
class _Elements:
    kind: str
    nodes: np.ndarray
    physical: dict[str, np.ndarray]
    elementary: np.ndarray


@dataclass
class _Partitions:
    count: int = 0
    ghosts: list[int] = field(default_factory=list)  # tags of entities of the top dimension
    of: dict[tuple[int, int], list[int]] = field(default_factory=dict)  # by an entity's dimension and tag


class _Sections:
    def __init__(self, data: bytes) -> None:
        header = re.search(rb"\$MeshFormat\s+(\d\.?\d*)\s+([01])\s+([48])[ \t\r]*\n", data)
        if header is None:
            raise InputError("the $MeshFormat header is damaged; export the mesh again")
        self.data = data
        self.version = header[1].decode()
        self.binary = header[2] == b"1"
        self._byte_order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"
        self._size_bytes = int(header[3])

    def span(self, name: str) -> tuple[int, int] | None:
        opening = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), self.data)
        if opening is None:
            return None
        end = self.data.find(b"$End" + name.encode(), opening.end())
        if end < 0:
            raise InputError(f"the file is truncated: ${name} has no end; copy or export it again")
        return opening.end(), end

    def numbers(self, name: str, text_count: bool = False) -> tuple[int, Numbers]:
        """Return a count and a section's numbers.

        In version 2 the numbers follow a count that is always text. Without `text_count`, the count is 0.
        """
        span = self.span(name)
        if span is None:
            raise InputError(f"there is no ${name} section: the file is truncated, or holds no mesh")
        if re.compile(rb"\n\$%b[ \t\r]*\n" % name.encode()).search(self.data, span[1]):
            raise InputError(f"there are several ${name} sections; open the file in Gmsh and save it again")
        start = span[0]
        count = 0
        if text_count:
            start = self.data.index(b"\n", start) + 1
            count = TextNumbers(self.data[span[0] : start]).size()
        if self.binary:
            return count, BinaryNumbers(self.data, start, self._byte_order, self._size_bytes)
        return count, TextNumbers(self.data[start : span[1]])


def read(data: bytes) -> RawMesh:
    file = _Sections(data)
    if file.version.startswith("2"):
        (labels, points) = _nodes_2(file)
        blocks = list(_elements_2(file))
    elif file.version == "4.1":
        (labels, points) = _nodes_4(file)
        blocks = list(_elements_4(file))
    else:
        raise InputError(f"Gmsh format {file.version} is not supported; save the mesh as version 4.1 or 2.2")
    raw = RawMesh(points)
    known = Labels(labels)
    names = _names(file)
    for block in blocks:
        if (SHAPES[block.kind][0], "0") not in names:  # in version 2.2, the mark of no group
            block.physical.pop("0", None)
    has_physical = any(block.physical for block in blocks)
    top = max((SHAPES[block.kind][0] for block in blocks), default=0)
    for block in blocks:
        dimension = SHAPES[block.kind][0]
        groups = {names.get((dimension, tag), tag): rows for tag, rows in block.physical.items()}
        if not has_physical and dimension >= top - 1:
            groups = group_by(block.elementary)
            groups.pop("0", None)
        raw.add(block.kind, known.positions(block.nodes), groups)
    return raw


def _names(file: _Sections) -> dict[tuple[int, str], str]:
    span = file.span("PhysicalNames")
    if span is None:
        return {}
    rows = re.findall(r'(\d)\s+(\d+)\s+"(.+)"', decode(file.data[span[0] : span[1]]))
    return {(int(dimension), tag): name for dimension, tag, name in rows}


def _element_type(code: float) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"element type {code:g} is not supported; mesh with an order of 1 or 2")
    return _TYPES[int(code)]


def _nodes_2(file: _Sections) -> tuple[np.ndarray, np.ndarray]:
    if file.span("Nodes") is None and file.span("ParametricNodes"):
        raise InputError("parametric nodes are not read in version 2.2; save as 4.1, or with Mesh.SaveParametric = 0")
    count, numbers = file.numbers("Nodes", text_count=True)
    if isinstance(numbers, BinaryNumbers):
        records = numbers.take(np.dtype([("label", "i4"), ("position", "f8", 3)]), count)
        return records["label"], records["position"].astype(float)
    table = numbers.floats(4 * count).reshape(-1, 4)
    return table[:, 0], table[:, 1:]


def _elements_2(file: _Sections) -> Iterator[_Elements]:
    left, numbers = file.numbers("Elements", text_count=True)
    while left > 0:
        code, tags, rows = _binary_run(numbers) if isinstance(numbers, BinaryNumbers) else _text_run(numbers)
        left -= len(rows)
        padded = np.pad(rows[:, :tags], ((0, 0), (0, 3)))
        if tags > 3:  # the partitions of a ghost cell are all negative
            owned = (rows[:, 3:tags] >= 0).any(axis=1)
            rows = rows[owned]
            padded = padded[owned]
        physical = group_by(padded[:, 0])
        yield _Elements(_element_type(code)[0], rows[:, tags:], physical, padded[:, 1])
    if left < 0 or (isinstance(numbers, TextNumbers) and len(numbers.rest)):
        raise InputError("there are more elements than the header of $Elements claims; export the mesh again")


def _leading(matches: np.ndarray) -> int:
    """Return how many entries are True before the first False."""
    return len(matches) if matches.all() else int(matches.argmin())


def _text_run(numbers: TextNumbers) -> tuple[int, int, np.ndarray]:
    """Read the next elements that share a type and a number of tags. Return both, and rows of tags and nodes."""
    rest = numbers.rest[:_LOOK_AHEAD]
    _, code, tags = map(int, numbers.integers(3))
    numbers.position -= 3
    width = 3 + max(tags, 0) + _element_type(code)[1]
    table = rest[: len(rest) // width * width].reshape(-1, width)
    count = max(1, _leading((table[:, 1] == code) & (table[:, 2] == tags)))
    return code, max(tags, 0), numbers.integers(count * width).reshape(count, width)[:, 3:]


def _binary_run(numbers: BinaryNumbers) -> tuple[int, int, np.ndarray]:
    """Do as `_text_run` does, for a binary file."""
    code, count, tags = map(int, numbers.integers(3))
    if count < 1 or tags < 0:
        raise InputError("a block of elements is damaged; export the mesh again")
    width = 1 + tags + _element_type(code)[1]
    if count > 1:
        return code, tags, numbers.integers(count * width).reshape(count, width)[:, 1:]
    numbers.position -= 12  # Gmsh itself writes a header before every element
    table = numbers.peek_integers(_LOOK_AHEAD)
    table = table[: len(table) // (width + 3) * (width + 3)].reshape(-1, width + 3)
    count = max(1, _leading((table[:, :3] == (code, 1, tags)).all(axis=1)))
    return code, tags, numbers.integers(count * (width + 3)).reshape(count, -1)[:, 4:]


def _nodes_4(file: _Sections) -> tuple[np.ndarray, np.ndarray]:
    numbers = file.numbers("Nodes")[1]
    block_count, total = numbers.sizes(4)[:2]
    labels = [np.zeros(0)]
    points = [np.zeros((0, 3))]
    for _ in range(block_count):
        dimension, _, parametric = map(int, numbers.integers(3))
        count = numbers.size()
        columns = 3
        if parametric:
            columns += min(abs(dimension), 3)
        labels.append(numbers.sizes(count))
        points.append(numbers.floats(count * columns).reshape(count, columns)[:, :3])
    _check_total(total, sum(map(len, labels)), "nodes")
    return whole_numbers(np.concatenate(labels)), np.concatenate(points)


def _elements_4(file: _Sections) -> Iterator[_Elements]:
    entities, partitions = _entities(file)
    numbers = file.numbers("Elements")[1]
    block_count, total = numbers.sizes(4)[:2]
    found = 0
    owners = dict[int, set[int]]()
    for _ in range(block_count):
        dimension, tag, code = map(int, numbers.integers(3))
        count = numbers.size()
        (kind, nodes) = _element_type(code)
        rows = numbers.sizes(count * (nodes + 1)).reshape(count, nodes + 1)[:, 1:]
        found += count
        if tag in partitions.ghosts and dimension == max((key[0] for key in entities), default=0):
            continue  # copies of another partition's cells
        owners.setdefault(dimension, set()).update(partitions.of.get((dimension, tag), []))
        parent, physical = entities.get((dimension, tag), (tag, []))
        yield _Elements(kind, rows, {str(abs(group)): np.arange(count) for group in physical}, np.full(count, parent))
    _check_total(total, found, "elements")
    if partitions.count > 1 and owners and len(owners[max(owners)]) == 1:
        warn(
            f"the Gmsh file holds only one of {partitions.count} partitions; for the whole mesh, save it with "
            "Mesh.PartitionSplitMeshFiles = 0"
        )


def _check_total(claimed: int, found: int, what: str) -> None:
    if claimed != found:
        raise InputError(f"the header claims {claimed:,} {what}, but there are {found:,}; export the mesh again")


def _entities(file: _Sections) -> tuple[dict[tuple[int, int], tuple[int, list[int]]], _Partitions]:
    """Return the entities by (dimension, tag), and the partitions.

    Each entity comes with the entity of the model that it is a part of, and with its physical groups.
    """
    entities: dict[tuple[int, int], tuple[int, list[int]]] = {}
    partitions = _Partitions()
    for section in ("Entities", "PartitionedEntities"):
        if file.span(section) is None:
            continue
        numbers = file.numbers(section)[1]
        partitioned = section != "Entities"
        if partitioned:
            partitions.count = numbers.size()
            partitions.ghosts = numbers.integers(2 * numbers.size())[::2].tolist()
        for dimension, count in enumerate(numbers.sizes(4)):
            for _ in range(count):
                tag = int(numbers.integers(1)[0])
                parent_dimension = dimension
                parent = tag
                if partitioned:
                    parent_dimension, parent = map(int, numbers.integers(2))
                    partitions.of[dimension, tag] = numbers.integers(numbers.size()).tolist()
                numbers.floats(6 if dimension else 3)
                physical = numbers.integers(numbers.size()).tolist()
                if dimension:
                    numbers.integers(numbers.size())
                if partitioned and not physical and (dimension, parent) in entities:
                    physical = entities[dimension, parent][1]
                if parent_dimension == dimension:
                    entities[dimension, tag] = (parent, physical)
                else:
                    # A cut between partitions repeats its parent's groups, but is no part of them.
                    entities[dimension, tag] = (0, [])
    return entities, partitions
