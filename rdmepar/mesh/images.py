"""From a segmented image to simplices: a grid, cut along the smoothed outline of each label."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from rdmepar import limits, units
from rdmepar.errors import InputError, located, quote, require, warn
from rdmepar.files import as_path, check_readable
from rdmepar.mesh import elements, shapes
from rdmepar.mesh.cutting import Cutter, Level
from rdmepar.mesh.raw import RawMesh, group_by

_BLUR = 1.0  # voxels
_MOST_LABELS = 255
_FLAT = 0.15  # of a whole cell of the grid: one that lies in the surface and is flatter is left out
_VOLUME_ERROR = 0.03
_GOOD_ENOUGH = 0.015  # in volume; past it, the labels are swollen or shrunk and cut again
_DAMPING = 0.6  # few voxels have a level near zero, so a shift moves more volume than their number suggests
_MOST_SHIFT = 0.3  # of a level, which changes by about 1 across a membrane


def meshed(given: Any, voxel: Any, names: Mapping[int, str], spacing: Any) -> tuple[RawMesh, str]:
    """And the name of the file that it came from."""
    is_file = isinstance(given, str | os.PathLike)
    labels = _checked(_read_tiff(given) if is_file else given)
    sides = [
        units.positive(side, units.LENGTH, "voxel")
        for side in (voxel if units.is_sequence(voxel) else [voxel] * labels.ndim)
    ]
    if len(sides) != labels.ndim:
        raise InputError(f"voxel needs {labels.ndim} sides for this image, or one for all, not {quote(voxel)}")
    present, voxels = np.unique(labels[labels != 0], return_counts=True)
    if not isinstance(names, Mapping) or not set(map(str, names)) <= set(map(str, present)):
        raise InputError(f"names must map labels of the image to names; it has {quote(present.tolist())}")
    low, high = np.array(
        [(max(part.start - 4, 0), part.stop + 4) for part in ndimage.find_objects((labels != 0) * 1)[0]]
    ).T
    labels, steps = labels[tuple(map(slice, low, high))], np.array(sides)
    gaps = steps if spacing is None else np.full(labels.ndim, units.positive(spacing, units.LENGTH, "spacing"))
    cutter, errors = _fitted(labels, np.maximum(np.round(labels.shape * steps / gaps), 1).astype(int), present, voxels)
    used, cells = np.unique(cutter.cells, return_inverse=True)
    raw = RawMesh(np.pad((cutter.points[used] + low) * steps, [(0, 0), (0, 3 - labels.ndim)]))
    cells, groups = shapes.oriented(raw.points, cells.reshape(cutter.cells.shape)), group_by(cutter.tags)
    for label, error in zip(present, errors, strict=True):
        if abs(error) > _VOLUME_ERROR:
            warn(
                f"label {label} is {error:+.0%} off its volume in the mesh, as it is thin for its voxels or the spacing"
            )
    for label, name in names.items():
        groups[str(name)] = np.append(groups.get(str(name), np.zeros(0, int)), groups.get(str(label), np.zeros(0, int)))
    raw.add("tetra" if labels.ndim == 3 else "triangle", cells, groups)
    return raw, as_path(given).name if is_file else ""


def _read_tiff(given: Any) -> np.ndarray:
    tifffile, path = require("tifffile", "mesher"), as_path(given)
    with located(path):
        check_readable(path, limits.MESH_FILE_BYTES)
        try:
            with tifffile.TiffFile(path) as file:
                is_colour = file.pages[0].samplesperpixel > 1 and not file.is_shaped
                image = np.array([series.asarray() for series in file.series]).squeeze()
        except Exception as error:  # a damaged file can trip a reader anywhere
            raise InputError(f"this is not a whole TIFF stack ({str(error)[:100]}); save it again") from None
        if is_colour:
            raise InputError("this is a colour picture; save the labels with one channel, as 8 or 16 bits")
        return image.T


def _checked(given: Any) -> np.ndarray:
    labels = np.asarray(given)
    if labels.dtype.kind not in "biuf" or labels.ndim not in (2, 3):
        raise InputError(f"labels must be an array of numbers with two or three axes; its shape is {labels.shape}")
    if not np.all((labels >= 0) & (labels % 1 == 0)) or len(np.unique(labels)) > _MOST_LABELS:
        raise InputError(f"labels must be up to {_MOST_LABELS} whole numbers from 0; segment the image first")
    if not labels.any():
        raise InputError("every label is 0, which is outside; there is nothing to mesh")
    return labels.astype(np.int64)


def _grid(labels: np.ndarray, boxes: np.ndarray) -> Cutter:
    """In voxels, and only near what is labelled."""
    scale = labels.shape / boxes
    near = ndimage.maximum_filter(labels != 0, 2 * np.ceil(scale).astype(int) + 1)
    origins = np.argwhere(
        near[np.ix_(*(((np.arange(n) + 0.5) * s).astype(int) for n, s in zip(boxes, scale, strict=True)))]
    )
    if len(origins) > limits.memory_bytes() / 4000:
        raise InputError(f"a mesh of about {len(origins):,} vertices is too large to build; give a larger spacing=")
    corners, cells = shapes.grid([1] * labels.ndim, [2] * labels.ndim)
    numbers = np.ravel_multi_index((origins[:, None] + corners.astype(int)).T, boxes + 1).T
    used, numbers = np.unique(numbers, return_inverse=True)
    places = np.column_stack(np.unravel_index(used, boxes + 1))
    walls = np.hstack([places == 0, places == boxes]) @ 2 ** np.arange(2 * labels.ndim)
    return Cutter(places * scale, numbers.reshape(len(origins), -1)[:, cells].reshape(-1, labels.ndim + 1), walls)


def _smoothed(mask: np.ndarray) -> np.ndarray:
    """A blur alone would shrink what is curved, so what it took away is blurred and given back."""
    blur = functools.partial(ndimage.gaussian_filter, sigma=_BLUR, mode="nearest")
    once = blur(mask.astype(np.float32))
    return 2 * once - blur(once)


def _measures(cutter: Cutter) -> np.ndarray:
    return elements.measures(np.pad(cutter.points, [(0, 0), (0, 3 - cutter.points.shape[1])]), cutter.cells)


def _fitted(
    labels: np.ndarray, boxes: np.ndarray, present: np.ndarray, voxels: np.ndarray
) -> tuple[Cutter, np.ndarray]:
    """And the error in each label's volume. Flat facets shave a curved body, which a second cut makes up for."""
    swelling = np.ones(1 + len(present))
    for _ in range(3):
        cutter = _grid(labels, boxes)
        _share_out(cutter, labels, present[np.argsort(voxels)], dict(zip([0, *present], swelling, strict=True)))
        volumes = np.bincount(np.searchsorted(present, cutter.tags), _measures(cutter), len(present))
        if np.abs(volumes / voxels - 1).max() < _GOOD_ENOUGH:
            break
        swelling *= np.append(voxels.sum() / volumes.sum(), voxels / np.maximum(volumes, 1)) ** _DAMPING
    return cutter, volumes / voxels - 1


def _level(values: np.ndarray, swelling: float, at_stake: np.ndarray) -> Level:
    """Shifted, so that `swelling` times as many of the values `at_stake` are above zero."""
    voxels_per_shift = np.maximum(_MOST_SHIFT - np.abs(at_stake), 0).sum() / _MOST_SHIFT**2
    shift = (swelling - 1) * np.count_nonzero(at_stake > 0) / max(voxels_per_shift, 1)
    values = values + np.clip(shift, -_MOST_SHIFT, _MOST_SHIFT)
    return lambda points: ndimage.map_coordinates(values, points.T - 0.5, float, order=1, mode="nearest")


def _share_out(cutter: Cutter, labels: np.ndarray, order: np.ndarray, swelling: Mapping[int, float]) -> None:
    """`swelling` is by label, with 0 for all together."""
    whole, rest = _measures(cutter).max(), _smoothed(labels != 0)
    is_inside, is_on = cutter.cut(_level(rest - 0.5, swelling[0], rest - 0.5))
    cutter.keep(is_inside & ~(is_on & (_measures(cutter) < _FLAT * whole)))
    if not len(cutter.cells):
        raise InputError("what is labelled is too thin for this spacing, or for its voxels; nothing is left of it")
    for label in order[:-1]:
        own = _smoothed(labels == label)
        rest -= own
        is_inside = cutter.cut(_level(own - rest, swelling[label], (own - rest)[own + rest > 0.5]))[0]
        cutter.tags[is_inside & (cutter.tags == 0)] = label
    cutter.tags[cutter.tags == 0] = order[-1]
