"""What a reader hands over: points and blocks of cells, as the file has them."""

from dataclasses import dataclass, field

import numpy as np

from rdmepar.errors import InputError

# kind: (dimension, corners), with corners in VTK's order
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass
class Block:
    """Cells of one kind. `groups` maps a region's name to rows of `vertices`."""

    kind: str
    vertices: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str | None = None  # where the format states one
    radii: np.ndarray | None = None  # (segments, 2), for a mesh of one block of lines
    spheres: dict[int, float] = field(default_factory=dict)  # point: radius of a ball that sits there
    area_factors: dict[int, float] = field(default_factory=dict)  # point: its body's area, over that of the ball
    joins_by_position: bool = True  # False where the file states outright what is connected

    def add(self, kind: str, nodes: np.ndarray, groups: dict[str, np.ndarray] | None = None) -> None:
        """Add cells. Nodes past the corners are those of a higher order, and are left out."""
        corners = SHAPES[kind][1]
        if nodes.ndim != 2 or nodes.shape[1] < corners:
            raise InputError(f"a cell of kind {kind!r} needs {corners} vertices; export the mesh again")
        note = "cells of higher order were read by their corners"
        if nodes.shape[1] > corners and note not in self.notes:
            self.notes.append(note)
        if len(nodes):
            self.blocks.append(Block(kind, whole_numbers(nodes[:, :corners]), groups or {}))


def whole_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iu" and not (np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0)):
        raise InputError("a vertex index or tag is not a whole number; check the list of cells")
    return values.astype(np.int64)


def group_by(tags: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """The rows that carry each tag."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return {f"{prefix}{int(tag)}": rows for tag, rows in zip(values, np.split(order, starts[1:]), strict=False)}


class Labels:
    """Turns a file's own node numbers into positions in its list of nodes."""

    def __init__(self, labels: np.ndarray) -> None:
        labels = whole_numbers(labels)
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise InputError(f"node {repeated[0]} is defined twice; export the mesh again")
        if len(labels) == 0:
            raise InputError("there are no nodes; export the mesh itself, not only its geometry")

    def positions(self, labels: np.ndarray) -> np.ndarray:
        labels = whole_numbers(labels)
        consecutive = self._sorted[-1] - self._sorted[0] == len(self._sorted) - 1
        found = labels - self._sorted[0] if consecutive else np.searchsorted(self._sorted, labels)
        found = found.clip(0, len(self._sorted) - 1)
        missing = labels[self._sorted[found] != labels]
        if len(missing):
            raise InputError(f"a cell refers to node {missing[0]}, which is out of range; export the mesh again")
        return self._order[found]
