"""Compare a mesh with its image: the number of parts, which touch, and their volumes, necks, clefts and holes."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rdmepar.mesh import topology

# All of these settings are choices, and are not derived.
# The volume of a part may have this relative error.
_VOLUME_ERROR = 0.05
# The volume of a small part may have this one.
_SMALL_VOLUME_ERROR = 0.12
# A part with fewer voxels is small.
_SMALL_PART = 1000
# The volume of a neck or a sheet may have this relative error.
_THIN_ERROR = 0.12
# The volume of a narrow gap may have this one.
_CLEFT_ERROR = 0.5
# The volume of a thin hole may have this one.
_HOLE_ERROR = 0.25
# A neck reaches this far from what is thick, in units of its least radius. A mere corner reaches sqrt(3) - 1 = 0.73.
_NECK = 1.6
# A cleft reaches this far, in the same units.
_CLEFT = 6
# A thin place with fewer voxels is not compared.
_FEWEST_THIN_VOXELS = 4
# A piece of up to this volume in voxels is ignored. Where three labels meet, a cell that small may be left by itself.
_SLIVER = 0.4
# A cell is sampled at this many points. The number is a multiple of both 3 and 4 corners.
_SAMPLES = 24


class Difference(NamedTuple):
    what: str
    voxels: np.ndarray  # (voxels, axes), of the place


class Cells(NamedTuple):
    """This is a mesh in the coordinates of its image, whose voxel 0 reaches from 0 to 1."""

    points: np.ndarray
    simplices: np.ndarray
    tags: np.ndarray
    volumes: np.ndarray


def thin_voxels(mask: np.ndarray, radius: float, reach: float) -> np.ndarray:
    """Return the voxels of the mask that no ball of this radius within the mask covers.

    A connected group of them counts only if it extends further than `reach` from the voxels that are covered.
    """
    if mask.all():
        return ~mask
    is_centre = ndimage.distance_transform_edt(mask) > radius
    beyond = ndimage.distance_transform_edt(~is_centre) - radius if is_centre.any() else np.full(mask.shape, np.inf)
    groups = ndimage.label(mask & (beyond > 0.5), np.ones((3,) * mask.ndim))[0]
    return np.isin(groups, groups[beyond > reach]) & (groups > 0)


def thin_by_label(labels: np.ndarray, radius: float, reach: float, outside_reach: float) -> np.ndarray:
    is_thin = np.zeros(labels.shape, bool)
    for label in np.unique(labels):
        box = _around(ndimage.find_objects((labels == label).astype(np.uint8))[0], 1)
        if label:
            is_thin[box] |= thin_voxels(labels[box] == label, radius, reach)
        else:  # there is room beyond the image's sides
            margin = int(radius) + 2
            inner = (slice(margin, -margin),) * labels.ndim
            is_thin |= thin_voxels(np.pad(labels == 0, margin, "edge"), radius, outside_reach)[inner]
            is_thin |= thin_voxels(_holes(labels), radius, reach)
    return is_thin


def _holes(labels: np.ndarray) -> np.ndarray:
    """Return the unlabelled voxels that labelled ones enclose, such as vacuoles and obstacles."""
    return ndimage.binary_fill_holes(labels != 0) & (labels == 0)


def _around(box: tuple[slice, ...], margin: int) -> tuple[slice, ...]:
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)


class ImageParts:
    """Voxels of one label belong to one part if they share as much as a corner. Then their cells may touch, or not."""

    def __init__(self, labels: np.ndarray, radius: float) -> None:
        """What a ball of `radius` voxels does not fit in counts as thin."""
        self.labels = labels
        self._parts = np.zeros(labels.shape, np.int32)
        self._label_of = [0]
        self._most_pieces = [0]  # into which each part falls if only faces join voxels
        for label in np.unique(labels[labels != 0]):
            parts, count = ndimage.label(labels == label, np.ones((3,) * labels.ndim))
            pieces = ndimage.label(labels == label)[0]
            first_voxels = np.unique(pieces, return_index=True)[1]
            if pieces.min() == 0:  # The background is no piece.
                first_voxels = first_voxels[1:]
            self._most_pieces += np.bincount(parts.flat[first_voxels], minlength=count + 1)[1:].tolist()
            self._parts[parts > 0] = parts[parts > 0] + len(self._label_of) - 1
            self._label_of += [int(label)] * count
        self._is_thin = thin_by_label(labels, radius, _NECK * radius, _CLEFT * radius)

    def differences(self, cells: Cells) -> list[Difference]:
        part_of_cell, found = self._matched(cells)
        if found:
            return found
        return [*self._in_contacts(cells, part_of_cell), *self._in_volumes(cells, part_of_cell)]

    def _voxels_at(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.moveaxis(np.clip(points.astype(int), 0, np.array(self.labels.shape) - 1), -1, 0))

    def _matched(self, cells: Cells) -> tuple[np.ndarray, list[Difference]]:
        """Return the part of the image that each cell stands for, or 0 for a sliver, and the lost or joined parts."""
        corners = np.unique(cells.simplices * (cells.tags.max() + 1) + cells.tags[:, None], return_inverse=True)[1]
        corners = corners.reshape(cells.simplices.shape)
        piece_of_cell = topology.components(corners.max() + 1, corners)[1][corners[:, 0]]
        is_sound = (np.bincount(piece_of_cell, cells.volumes) > _SLIVER)[piece_of_cell]
        places = self._voxels_at(cells.points[cells.simplices].mean(axis=1))
        is_sound &= self.labels[places] == cells.tags
        pairs = np.unique(np.column_stack([piece_of_cell, self._parts[places]])[is_sound], axis=0)
        found = []
        for piece in np.flatnonzero(np.bincount(pairs[:, 0]) > 1):
            first, second = pairs[pairs[:, 0] == piece, 1][:2]
            what = f"two parts of label {self._label_of[first]} are joined in the mesh"
            found.append(Difference(what, self._nearest_voxels(first, second)))
        for part, count in enumerate(np.bincount(pairs[:, 1], minlength=len(self._label_of))):
            if part and not 0 < count <= self._most_pieces[part]:
                fate = "falls apart in" if count else "is missing from"
                what = f"a part of label {self._label_of[part]} {fate} the mesh"
                found.append(Difference(what, self._thinnest_voxels(part)))
        part_of_piece = np.zeros(piece_of_cell.max() + 1, int)
        part_of_piece[pairs[:, 0]] = pairs[:, 1]
        return part_of_piece[piece_of_cell], found

    def _in_contacts(self, cells: Cells, part_of_cell: np.ndarray) -> Iterator[Difference]:
        """Yield the pairs of parts that touch only in the image, or only in the mesh."""
        members = np.unique((cells.simplices * len(self._label_of) + part_of_cell[:, None])[part_of_cell > 0])
        vertices, parts = np.divmod(members, len(self._label_of))
        meshed = set()
        for apart in range(1, np.bincount(vertices).max()):
            is_shared = vertices[apart:] == vertices[:-apart]
            meshed |= set(zip(parts[:-apart][is_shared].tolist(), parts[apart:][is_shared].tolist(), strict=True))
        by_faces, by_corners = self._contacts() if len(self._label_of) > 2 else (set(), set())
        for first, second in sorted((by_faces - meshed) | (meshed - by_corners)):
            where = (
                "the image, but not in the mesh" if (first, second) in by_faces else "the mesh, but not in the image"
            )
            what = f"labels {self._label_of[first]} and {self._label_of[second]} touch in {where}"
            yield Difference(what, self._nearest_voxels(first, second))

    def _contacts(self) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
        """Return the pairs of parts that share a face of a voxel, and those that share at least a corner."""
        by_faces: set[tuple[int, int]] = set()
        by_corners: set[tuple[int, int]] = set()
        sides = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
        for shift in itertools.product((-1, 0, 1), repeat=self._parts.ndim):
            if shift > (0,) * len(shift):
                here, there = (self._parts[tuple(sides[sign * one] for one in shift)] for sign in (1, -1))
                differ = (here != there) & (here > 0) & (there > 0)
                pairs = set(map(tuple, np.sort(np.column_stack([here[differ], there[differ]])).tolist()))
                by_corners |= pairs
                if np.count_nonzero(shift) == 1:
                    by_faces |= pairs
        return by_faces, by_corners

    def _in_volumes(self, cells: Cells, part_of_cell: np.ndarray) -> Iterator[Difference]:
        voxels = np.bincount(self._parts.ravel())
        errors = np.bincount(part_of_cell, cells.volumes, len(voxels)) / np.maximum(voxels, 1) - 1
        allowed = np.where(voxels < _SMALL_PART, _SMALL_VOLUME_ERROR, _VOLUME_ERROR)
        for part in np.flatnonzero(np.abs(errors) > allowed):
            if part:
                what = f"a part of label {self._label_of[part]} is {errors[part]:+.0%} off its volume"
                yield Difference(what, self._thinnest_voxels(int(part)))
        for label in np.unique(self.labels[self._is_thin]):
            yield from self._in_thin_places(cells, int(label))

    def _in_thin_places(self, cells: Cells, label: int) -> Iterator[Difference]:
        """Yield the thin places of a label whose volume is wrong.

        Each is compared together with the voxels of other labels next to it, into which a smooth wall may reach.
        """
        is_own = self.labels == label
        places, count = ndimage.label(self._is_thin & is_own, np.ones((3,) * is_own.ndim))
        zones = np.where(is_own, places, ndimage.maximum_filter(places, 3))
        meshed = self._volumes_in(zones, count, cells, cells.tags == label if label else cells.tags != 0)
        voxels = np.bincount(places.ravel())
        if not label:
            meshed = np.bincount(zones.ravel()) - meshed
        errors = meshed / np.maximum(voxels, 1) - 1
        allowed = np.full(count + 1, _THIN_ERROR if label else _CLEFT_ERROR)
        if not label:
            allowed[places[_holes(self.labels)]] = _HOLE_ERROR
        is_off = (np.abs(errors) > allowed) & (voxels >= _FEWEST_THIN_VOXELS)
        for place in np.flatnonzero(is_off[1:]) + 1:
            what = f"a thin part of label {label}" if label else "a narrow gap or a hole"
            yield Difference(f"{what} is {errors[place]:+.0%} off its volume", np.argwhere(places == place))

    def _volumes_in(self, zones: np.ndarray, count: int, cells: Cells, is_chosen: np.ndarray) -> np.ndarray:
        """Return the volume of the chosen cells in each zone, in voxels, as sample points estimate it."""
        corners = cells.points[cells.simplices[is_chosen]]
        distances = ndimage.distance_transform_cdt(zones == 0)[self._voxels_at(corners[:, 0])]
        is_near = distances <= np.ptp(corners, axis=1).max(axis=1) + 1
        barycentric = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), _SAMPLES // corners.shape[1])
        volumes = cells.volumes[is_chosen][is_near]
        total = np.zeros(count + 1)
        for point in (np.roll(row, turn) for row in barycentric for turn in range(corners.shape[1])):
            total += np.bincount(zones[self._voxels_at(point @ corners[is_near])], volumes, count + 1)
        return total / _SAMPLES

    def _nearest_voxels(self, first: int, second: int) -> np.ndarray:
        """Return the voxels of the first part that lie nearest to the second."""
        distances = ndimage.distance_transform_cdt(self._parts != second)
        is_first = self._parts == first
        return np.argwhere(is_first & (distances <= distances[is_first].min()))

    def _thinnest_voxels(self, part: int) -> np.ndarray:
        is_part = self._parts == part
        return np.argwhere(is_part & self._is_thin if np.any(is_part & self._is_thin) else is_part)
