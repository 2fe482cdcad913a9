"""Each channel's own Poisson point set in the plane of time and height, generated as far as it is needed.

Heights are counted in the channel's unit of rate, which for a jump is the rate of one molecule. The plane is cut into
bands at the heights 1, 2, 4, 8 and on, and each band into tiles of time. A tile's points follow from the seed, the
channel and the tile alone, and come in order of time. So the next point of a band can be found from any moment.
"""

from typing import Any

import numpy as np
from numba import int64, uint64

from rdmepar.kernels.heap import Point, precedes
from rdmepar.kernels.intrinsics import bits_of_float, float_from_bits
from rdmepar.kernels.jit import inlined
from rdmepar.kernels.random import philox, rotate, uniform
from rdmepar.kernels.ziggurat import quick_exponential

BANDS = 64
TOPS = 2.0 ** np.arange(BANDS)
BOTTOMS = np.append(0, TOPS[:-1])
_THICKNESSES = TOPS - BOTTOMS
# At most; and at least half as many. Low bands are often entered afresh, which means walking through a tile.
_POINTS_PER_TILE = np.minimum(2 * _THICKNESSES, 8)
_THINNESSES = 1 / _THICKNESSES
_EXPONENT_BITS = np.uint64(2047 << 52)
_TWICE_THE_BIAS = np.uint64(2046 << 52)


@inlined
def label_of(channel: int, band: int) -> int:
    """That of the first point in a tile. Those of the later ones count up from it."""
    return (uint64(channel) << uint64(32)) | (uint64(band) << uint64(16))


@inlined
def channel_of(label: int) -> int:
    return label >> uint64(32)


@inlined
def band_of(label: int) -> int:
    return (label >> uint64(16)) & uint64(BANDS - 1)


@inlined
def bands_under(level: float) -> int:
    """How many bands reach below a level, which is above zero."""
    return ((bits_of_float(max(level, 1.0)) - uint64(1)) >> uint64(52)) - uint64(1021)


@inlined
def height_of(label: int, mark: int) -> float:
    return BOTTOMS[band_of(label)] + uniform(mark) * _THICKNESSES[band_of(label)]


@inlined
def spare_bits(label: int, mark: int) -> int:
    """For a jump's destination. Whether the point fires hangs only on the bits that say which molecule it is."""
    return rotate(mark, int64(band_of(label)))


@inlined
def _tiling(wait: float, band: int) -> tuple[float, float, float]:
    """The mean wait between a band's points, the length of its tiles, and the inverse of that, both powers of two."""
    mean_wait = wait * _THINNESSES[band]
    length = bits_of_float(mean_wait * _POINTS_PER_TILE[band]) & _EXPONENT_BITS
    return mean_wait, float_from_bits(length), float_from_bits(_TWICE_THE_BIAS - length)


@inlined
def next_point(key: Any, wait: float, now: float, now_label: int, label: int) -> Point:
    """The first point of a band that comes after now. `wait` is the inverse of the channel's unit.

    `label` is that of the band, or else the one after `now_label`, where now is itself a point of the band.
    """
    mean_wait, length, per_length = _tiling(wait, band_of(label))
    first = label & ~uint64(0xFFFF)
    start = np.floor(now * per_length) * length
    time = start if label == first else now
    while True:
        gap, mark = philox(key, label, bits_of_float(start))
        time += quick_exponential(gap, key) * mean_wait
        if time >= start + length:
            start += length
            time = start
            label = first
        elif precedes(now, now_label, time, label):
            return time, label, mark
        else:
            label += uint64(1)
