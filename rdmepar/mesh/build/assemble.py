"""Turn a raw mesh into a geometry with named regions."""

from collections import defaultdict
from typing import Any

import numpy as np

from rdmepar import units
from rdmepar.errors import InputError
from rdmepar.mesh import positions, topology
from rdmepar.mesh.build.repair import Repaired
from rdmepar.mesh.geometry import Geometry, even_layer, tube_layers
from rdmepar.mesh.raw import RawMesh
from rdmepar.mesh.region import Region


def build_geometry(raw: RawMesh, mended: Repaired, scale: float, cross_section: Any, thickness: Any) -> Geometry:
    """Return the geometry in um. `scale` is the size of the file's unit in um."""
    points = mended.points * scale
    cells = mended.cells
    dimension = cells.shape[1] - 1
    if cross_section is not None and (dimension != 1 or raw.radii is not None):
        raise InputError("cross_section is for a 1-D mesh without radii; leave it out")
    if thickness is not None and dimension != 2:
        raise InputError(f"thickness is for a 2-D mesh, and this one is {dimension}-D; leave it out")
    ones = np.ones(len(cells))
    if dimension == 3:
        return Geometry(points, even_layer("cells", points, cells, ones, 3))
    if dimension == 2:
        depth = units.positive(1 if thickness is None else thickness, units.LENGTH, "thickness")
        sheet = even_layer("wall", points, cells, ones, 2)
        return Geometry(points, even_layer("cells", points, cells, depth * ones, 3), sheet)
    if raw.radii is None:
        radii = np.sqrt(_areas(cross_section, points, mended)[cells] / np.pi)
    else:
        radii = raw.radii[mended.source_rows] * scale
    if not np.all((radii > 0) & (radii < 1e30)):
        raise InputError("every radius or cross-section must be above zero and finite")
    inside, wall = tube_layers(points, cells, radii)
    for point, radius in raw.spheres.items():
        corner = np.flatnonzero(cells == mended.renumbered[point])[:1]
        inside.shares.flat[corner] += 4 / 3 * np.pi * (radius * scale) ** 3
        wall.shares.flat[corner] += 4 * np.pi * (radius * scale) ** 2 * raw.area_factors.get(point, 1.0)
    return Geometry(points, inside, wall, np.pi * radii**2)


def _areas(cross_section: Any, points: np.ndarray, mended: Repaired) -> np.ndarray:
    """Return the cross-section at each point, in um^2."""
    if callable(cross_section):
        values = positions.evaluate(cross_section, points).tolist()
        return np.array([units.positive(value, units.AREA, "cross_section") for value in values])
    if not isinstance(cross_section, list | tuple) and np.ndim(cross_section) == 0:
        area = units.positive(1 if cross_section is None else cross_section, units.AREA, "cross_section")
        return np.full(len(points), area)
    given = np.array([units.convert(value, units.AREA, "cross_section") for value in cross_section])
    if given.shape != mended.renumbered.shape:
        raise InputError(f"cross_section must be one area, or one for each of the {len(mended.renumbered)} points")
    areas = np.zeros(len(points))
    kept = mended.renumbered >= 0
    areas[mended.renumbered[kept]] = given[kept]
    return areas.clip(0)


def build_regions(geometry: Geometry, mended: Repaired) -> dict[str, Region]:
    """Return the file's groups as regions. Where two of different dimension share a name, the lower gets a suffix."""
    by_corners: dict[int, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for name, simplices in mended.groups:
        by_corners[simplices.shape[1]][name].append(simplices)
    regions: dict[str, Region] = {}
    for corners in sorted(by_corners, reverse=True):
        groups = {name: np.concatenate(parts) for name, parts in by_corners[corners].items()}
        if corners == 1:
            kind = "points"
        else:
            codimension = geometry.dimension + 1 - corners
            kind = {0: "cells", 1: "facets", 2: "edges"}[codimension]
        for name, region in _as_regions(geometry, kind, groups, mended).items():
            if region:
                regions[f"{name}_{kind}" if name in regions else name] = region
    return regions


def _as_regions(geometry: Geometry, kind: str, groups: dict[str, np.ndarray], mended: Repaired) -> dict[str, Region]:
    if kind == "points" and geometry.dimension > 1:
        cells = geometry.cells
        return {name: Region(geometry, cells, np.isin(cells.simplices, found)) for name, found in groups.items()}
    layer = geometry.layer("facets" if kind == "points" else kind)
    wanted = np.concatenate(list(groups.values()))
    present = (wanted >= 0).all(axis=1)
    rows = np.full(len(wanted), -1)
    rows[present] = topology.find(wanted[present], layer.simplices)
    ends = np.cumsum([len(simplices) for simplices in groups.values()])
    regions = {}
    for name, found in zip(groups, np.split(rows, ends[:-1]), strict=True):
        lost = int((found < 0).sum())
        if lost and kind != "cells":
            mended.diagnostics.append(f"{lost:,} {kind} of region {name!r} belong to no cell and were left out")
        chosen = np.zeros(len(layer.simplices), bool)
        chosen[found[found >= 0]] = True
        regions[name] = Region(geometry, layer, chosen)
    return regions
