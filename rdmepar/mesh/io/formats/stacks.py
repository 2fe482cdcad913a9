"""Read segmented images: PNG, and TIFF with the axes and the calibration that ImageJ, OME or its own tags give it."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from defusedxml import ElementTree

from rdmepar import limits, units
from rdmepar.errors import InputError, require, warn
from rdmepar.files import check_readable

# Pillow reads files with these suffixes.
PICTURE_SUFFIXES = (".png", ".bmp", ".gif")
# These are the suffixes of all images.
SUFFIXES = (".tif", ".tiff", *PICTURE_SUFFIXES)
# Each ResolutionUnit is this many um: inch, cm, mm and um. The last two are not in TIFF 6.0.
_MICRONS_IN = {2: 25_400.0, 3: 10_000.0, 4: 1000.0, 5: 1.0}
# A pixel of this round size in um or more is a printer's, such as the 72 dots to an inch that programs fill in.
_LARGEST_PLAIN_PIXEL = 10.0
# This value of TIFF's PhotometricInterpretation shows 0 as white.
_WHITE_IS_ZERO = 0
# These values of TIFF's Compression are JPEG.
_LOSSY = (6, 7, 34892)
# This many channels or more may be slices under a wrong name. Up to three may well be colours.
_FEWEST_SLICES_AS_CHANNELS = 4


class Stack(NamedTuple):
    labels: np.ndarray  # [x, y] or [x, y, z]
    voxel: list[float | None]  # its sides in um, where the file states them
    colours: dict[int, str]  # of the labels of a colour picture, as "#ff0000"


class Choice(NamedTuple):
    time: int | None
    channel: int | None
    has_voxel: bool  # whether the user gave its size
    has_depth: bool  # whether that was as three sides


def read(path: Path, choice: Choice) -> Stack:
    check_readable(path, limits.MESH_FILE_BYTES)
    if path.suffix.lower() in (".jpg", ".jpeg"):
        raise InputError("JPEG blurs the labels; save the segmented image as TIFF or PNG")
    is_picture = path.suffix.lower() in PICTURE_SUFFIXES
    colours: dict[int, str] = {}
    try:
        if is_picture:
            image, axes, sides, colours = _read_picture(path)
        else:
            image, axes, sides = _read_tiff(path, choice)
    except InputError:
        raise
    except Exception as error:  # a damaged file can trip a reader anywhere
        kind = "picture" if is_picture else "TIFF stack"
        mend = (
            'in the rdmepar checkout run: pip install ".[mesher]"' if "imagecodecs" in str(error) else "save it again"
        )
        raise InputError(f"this is not a whole {kind} that can be read ({str(error)[:100]}); {mend}") from None
    image, axes = _chosen(image, axes, "T", "time", choice.time)
    channel_axis = "C" if "C" in axes or choice.channel is None else "S"
    image, axes = _chosen(image, axes, channel_axis, "channel", choice.channel)
    if "S" in axes:
        image, colours = _labels_of_colours(np.moveaxis(image, axes.index("S"), -1))
        axes = axes.replace("S", "")
    if len(axes) > 3:
        raise InputError(f"it has the axes {axes}, of the sizes {image.shape}; save one stack of slices by itself")
    labels = image.transpose([axes.index(axis) for axis in ["X", "Y", *axes.replace("X", "").replace("Y", "")]])
    return Stack(labels, sides[: labels.ndim], colours)


def _chosen(image: np.ndarray, axes: str, axis: str, option: str, index: int | None) -> tuple[np.ndarray, str]:
    """Return the image at one index of an axis, and the axes that remain."""
    count = image.shape[axes.index(axis)] if axis in axes else 1
    if index is not None:
        index = units.whole(index, f"{option}, which counts from 0,", 0, count - 1)
    if axis not in axes:
        return image, axes
    parts = np.moveaxis(image, axes.index(axis), 0)
    if index is None and np.any(parts != parts[0]):
        raise InputError(
            f"it has {count} {'times' if axis == 'T' else 'channels'}; choose one with {option}= (--{option}), "
            f"from 0 to {count - 1}. If they are slices, say so in Fiji, under Image > Properties"
        )
    if index is None:
        index = 0
    return parts[index], axes.replace(axis, "")


def _labels_of_colours(samples: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
    """Return the labels of a picture, and their colours.

    Black, and what is transparent, is outside. Greys are their own labels; other colours are numbered from 1.
    """
    has_alpha = samples.shape[-1] in (2, 4)
    if has_alpha:
        is_opaque = samples[..., -1] > 0
        samples = samples[..., :-1] * is_opaque[..., None]
        if not samples.any() and not is_opaque.all():  # a black shape on a clear ground
            return is_opaque, {}
    if samples.dtype == np.uint8 and samples.any(axis=-1).all():
        is_white = (samples == 255).all(axis=-1)
        if is_white.any() and not is_white.all():
            warn("the picture has no black, so its white is taken to be outside")
            samples = samples * ~is_white[..., None]
    if np.all(samples == samples[..., :1]):
        return samples[..., 0], {}
    if samples.shape[-1] != 3 or samples.dtype != np.uint8:
        raise InputError(f"it has {samples.shape[-1]} values to a pixel; choose one with channel= (--channel)")
    codes = samples.astype(np.int64) @ [2**16, 2**8, 1]
    present = np.union1d(codes, [0])
    return np.searchsorted(present, codes), {label: f"#{code:06x}" for label, code in enumerate(present) if label}


def _read_picture(path: Path) -> tuple[np.ndarray, str, list[float | None], dict[int, str]]:
    """Return the image, its axes, the sides of a voxel in um, and the colours of its labels if it has a palette."""
    with require("PIL.Image", "mesher").open(path) as picture:
        frames = []
        count = getattr(picture, "n_frames", 1)
        colours = _colours_of_indices(picture) if picture.mode == "P" and count == 1 else {}
        for index in range(count):
            picture.seek(index)
            is_plain = picture.mode in ("1", "L", "I", "I;16", "I;16B") and "transparency" not in picture.info
            frames.append(np.array(picture if is_plain or colours else picture.convert("RGBA")))
        pixel = [25_400 / dots if dots else None for dots in picture.info.get("dpi", (0, 0))]
    return np.array(frames), "TYXS"[: frames[0].ndim + 1], [*map(_if_microscopic, pixel), None], colours


def _colours_of_indices(picture: Any) -> dict[int, str]:
    """Return the colour of each index of a palette. The indices are the labels, as in Fiji.

    Return none for a drawing, whose ground may have any index.
    """
    indices = np.array(picture)
    shown = np.array(picture.convert("RGBA"))
    is_clear = shown[..., 3] == 0
    is_ground = is_clear | ~shown[..., :3].any(axis=-1) | (shown == 255).all(axis=-1)
    is_rim = np.pad(np.zeros(np.maximum(np.array(indices.shape) - 2, 0), bool), 1, constant_values=True)
    is_rim = is_rim[: len(indices), : indices.shape[1]]
    if indices[is_clear].any() or (is_ground & (indices > 0))[is_rim].mean() > 0.5:
        return {}
    labels, first = np.unique(indices, return_index=True)
    colours = shown.reshape(-1, 4)[first, :3]
    return {int(label): "#" + bytes(colour).hex() for label, colour in zip(labels, colours, strict=True) if label}


def _imagej_metadata(file: Any) -> dict[str, Any]:
    if file.imagej_metadata is None:
        return {}
    return file.imagej_metadata


def _if_microscopic(side: float | None) -> float | None:
    return side if side and side < _LARGEST_PLAIN_PIXEL else None


@contextmanager
def _complaints_of_tifffile() -> Iterator[list[str]]:
    """Collect tifffile's complaints. It only logs that a stack ends early, and gives the slices that it found."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if re.search(r"(?i)invalid page|corrupt|are missing|failed to read", record.getMessage()):
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    level = logger.level
    logger.addFilter(keep)
    logger.setLevel(logging.WARNING)
    try:
        yield complaints
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


def _read_tiff(path: Path, choice: Choice) -> tuple[np.ndarray, str, list[float | None]]:
    """Return the image, its axes, and the sides of a voxel in um."""
    with _complaints_of_tifffile() as complaints, require("tifffile", "mesher").TiffFile(path) as file:
        page = file.pages[0]
        series = file.series
        imagej = _imagej_metadata(file)
        if page.compression in _LOSSY:
            raise InputError("it is compressed as JPEG, which blurs the labels; save it with LZW, or with none")
        if len(series) > 1 and (file.is_ome or len({one.shape for one in series}) > 1):
            raise InputError(f"it holds {len(series)} images; save the one to be meshed by itself")
        image = np.array([one.asarray() for one in series])
        axes = "Z" + series[0].axes
        planes = image.size // (page.imagewidth * page.imagelength)
        if complaints or planes < imagej.get("images", 1) or _ends_early(file):
            raise InputError(
                "the stack is cut short or damaged: not all of its slices are there; copy or save it again"
            )
        is_by_tifffile = file.is_shaped or page.software.startswith("tifffile")
        # A mask is what shows as white. tifffile alone stores True as 1, and then calls that black.
        if page.bitspersample == 1 and page.photometric == _WHITE_IS_ZERO and not is_by_tifffile:
            image = image == 0
        kept = [(axis, size) for axis, size in zip(axes, image.shape, strict=True) if size > 1 or axis in "XY"]
        image = image.reshape([size for _, size in kept])
        axes = "".join(axis for axis, _ in kept)
        return image, _axes_as_meant(file, axes, image.shape, choice), _voxel(file)


def _ends_early(file: Any) -> bool:
    last = file.pages[-1]
    return max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))) > file.filehandle.size


def _axes_as_meant(file: Any, axes: str, shape: tuple[int, ...], choice: Choice) -> str:
    """Told nothing of a stack's axes, tifffile calls its slices channels, or three or four of them colours."""
    if len(axes) != 3 or choice.channel is not None:
        return axes
    is_unnamed = file.is_shaped and "axes" not in file.shaped_metadata[0]
    if is_unnamed and "S" in axes and (choice.has_depth or axes[0] == "S"):
        return "ZYX"
    is_grey = _imagej_metadata(file).get("mode") == "grayscale"
    is_by_tifffile = file.pages[0].software.startswith("tifffile")
    if axes != "CYX" or shape[0] < _FEWEST_SLICES_AS_CHANNELS or not (is_grey or (file.is_ome and is_by_tifffile)):
        return axes
    if choice.has_depth:
        return "ZYX"
    ome_states_depth = file.ome_metadata is not None and "PhysicalSizeZ=" in file.ome_metadata
    states_depth = "spacing" in _imagej_metadata(file) or ome_states_depth
    if is_by_tifffile and (choice.has_voxel or states_depth):
        warn(f"the {shape[0]} channels of the stack are taken to be its slices; if they are not, choose a channel=")
        return "ZYX"
    return axes


def _voxel(file: Any) -> list[float | None]:
    """Return the three sides of a voxel in um, with None for each that the file does not state."""
    if file.is_ome:
        pixels = next(one for one in ElementTree.fromstring(file.ome_metadata).iter() if one.tag.endswith("Pixels"))
        sizes = [(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "XYZ"]
        return [_in_microns(size, unit) for size, unit in sizes]
    tags = file.pages[0].tags
    imagej = _imagej_metadata(file)
    resolutions = [tags.valueof(name, (0, 1)) for name in ("XResolution", "YResolution")]
    x, y = (length / pixels if pixels else None for pixels, length in resolutions)
    if "unit" in imagej:  # ImageJ leaves out a spacing of 1, and the units of y and z if they are that of x
        sizes = [(x, "unit"), (y, "yunit"), (imagej.get("spacing", 1), "zunit")]
        return [_in_microns(size, imagej.get(unit, imagej["unit"])) for size, unit in sizes]
    unit = _MICRONS_IN.get(int(tags.valueof("ResolutionUnit", 2)))
    return [*(_if_microscopic(side * unit) if side and unit else None for side in (x, y)), None]


def _in_microns(size: Any, unit: Any) -> float | None:
    """Return the size in um. Return None for no size, and for a unit such as "pixel"."""
    spelled = re.sub(r"(?i)\\u00b5", "u", str(unit))
    spelled = re.sub(r"(?i)\\u00c5|\\u212b", "Å", spelled)
    if len(spelled) > 2:
        spelled = spelled.lower()
    with suppress(InputError, TypeError, ValueError):
        return units.positive(f"{abs(float(size))!r} {spelled}", units.LENGTH, "")
    return None
