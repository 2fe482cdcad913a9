"""Read SWC neuron morphologies. Each is a tree of truncated cones, in micrometres."""

import re

import numpy as np

from rdmepar.errors import InputError, located
from rdmepar.mesh import topology
from rdmepar.mesh.io.formats.scanning import parse_numbers
from rdmepar.mesh.io.formats.somas import body_of
from rdmepar.mesh.raw import Labels, RawMesh, group_by, whole_numbers

# SWC gives the samples of a soma this type.
_SOMA = 1
# A tip of radius zero gets this share of its parent's radius, or nothing would get in. It is a small round number.
_TIP = 0.02
# A soma with no neurite gets a thread with this share of its radius. It is a round number that adds next to no volume.
_THREAD = 1e-4
# These are the names of SWC's standard types.
_TYPE_NAMES = {"1": "soma", "2": "axon", "3": "dendrite", "4": "apical_dendrite"}


def read(text: str) -> RawMesh:
    table = _samples(text)
    notes = list[str]()
    table, segments, area_factors = _with_somas_as_balls(table, _segments(table))
    kinds = whole_numbers(table[:, 1])
    radius = table[:, 5]
    children = segments[:, 1]
    is_pointed = (radius[children] == 0) & ~np.isin(children, segments[:, 0])
    radius[children[is_pointed]] = _TIP * radius[segments[is_pointed, 0]]
    if is_pointed.any():
        notes.append(f"{is_pointed.sum():,} tips of radius zero were read as cones")
    bad = [sample for sample in np.unique(segments) if not radius[sample] > 0]
    if bad:
        raise InputError(f"sample {table[bad[0], 0]:.0f} has no radius; give it one above zero")

    # A neurite leaves the soma with its own radius, not as a cone from the soma's.
    in_soma = kinds[segments] == _SOMA
    leaving = in_soma & ~in_soma[:, ::-1]
    radii = np.where(leaving, radius[segments[:, ::-1]], radius[segments])
    groups = group_by(np.where(in_soma[:, 1], kinds[segments[:, 0]], kinds[children]))
    groups |= {name: groups[number] for number, name in _TYPE_NAMES.items() if number in groups}

    raw = RawMesh(table[:, 2:5], unit="um", notes=notes, radii=radii, joins_by_position=False)
    raw.add("line", segments, groups)
    # A file may hold several cells, each with its own soma.
    for soma in np.setdiff1d(segments[in_soma], segments[in_soma.all(axis=1)]):
        raw.spheres[int(soma)] = radius[soma]
    raw.area_factors = area_factors
    if raw.spheres:
        raw.notes.append("the soma was read as one well-mixed volume")
    return raw


def _segments(table: np.ndarray) -> np.ndarray:
    """Return the rows of each segment's parent and child, with the shape (segments, 2)."""
    children = np.flatnonzero((table[:, 6] > 0) | ((table[:, 6] == 0) & (table[:, 0] == 0).any()))
    return np.column_stack([Labels(table[:, 0]).positions(table[children, 6]), children])


def _with_somas_as_balls(table: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[int, float]]:
    """A soma that is no chain of cones becomes its first sample. Also return its area, over that of a ball."""
    is_soma = table[:, 1] == _SOMA
    area_factors = {}
    parts = topology.components(len(table), segments[is_soma[segments].all(axis=1)])[1]
    for part in np.unique(parts[is_soma]):
        members = np.flatnonzero(parts == part)
        first, *others = members
        body = body_of(table[members, 2:5], table[members, 5])
        if body is None:
            continue
        table[first, 2:5] = table[members, 2:5].mean(axis=0)
        table[first, 5] = body.radius
        area_factors[int(first)] = body.area_factor
        segments = np.where(np.isin(segments, others), first, segments)
        segments = segments[segments[:, 0] != segments[:, 1]]
        if first not in segments:  # a mesh needs a segment, so this one has a thread
            if others:
                end = int(others[0])
            else:
                end = len(table)
                table = np.vstack([table, table[first]])
            table[end, 1:6] = 0, *table[first, 2:5] + body.radius / 2, _THREAD * body.radius
            segments = np.vstack([segments, [first, end]])
    return table, segments, area_factors


def _samples(text: str) -> np.ndarray:
    """Return a row for each sample: index, type, x, y, z, radius and parent."""
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].strip()
        if line:
            with located(f"line {number}"):
                separated = re.sub(r"\s*,\s*", " ", line) if line.count(",") >= 6 else line
                rows.append(parse_numbers(separated)[:7])
                if len(rows[-1]) < 7:
                    raise InputError("a sample needs 7 numbers: index, type, x, y, z, radius, parent")
    return np.array(rows).reshape(-1, 7)
