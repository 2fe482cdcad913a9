"""Marsaglia and Tsang's ziggurat: an exponential variate without the delay of a logarithm."""

import decimal

import numpy as np
from numba import float64, int64, uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.random import exponential, philox, uniform

_TAIL = "7.69711747013104972"  # where it starts, for 256 layers of equal area


def _layer_edges() -> tuple[np.ndarray, np.ndarray]:
    """Widths and densities from the base up. Decimal arithmetic makes them the same on every machine."""
    with decimal.localcontext(decimal.Context(prec=30)):
        widths = [decimal.Decimal(_TAIL) + 1, decimal.Decimal(_TAIL)]
        densities = [decimal.Decimal(0), (-widths[1]).exp()]
        area = widths[0] * densities[1]
        for _ in range(254):
            densities.append(densities[-1] + area / widths[-1])
            widths.append(-densities[-1].ln())
    return np.array([*widths, 0], float), np.array([*densities, 1], float)


_WIDTHS, _DENSITIES = _layer_edges()


@inlined
def _candidate(word: int) -> tuple[int, float]:
    layer = word & uint64(255)
    return layer, float64(int64(word >> uint64(11))) * (_WIDTHS[layer] * 2.0**-53)


@subroutine
def _at_the_edge(word: int, key: int) -> float:
    layer, x = _candidate(word)
    height, fresh = philox(~key, word, 0)
    if layer == 0:
        return _WIDTHS[1] + exponential(fresh)
    below = _DENSITIES[layer]
    above = _DENSITIES[layer + uint64(1)]
    # Drawing again would give a fresh exponential variate, which a logarithm gives at once.
    return x if below + uniform(height) * (above - below) < np.exp(-x) else exponential(fresh)


@inlined
def quick_exponential(word: int, key: int) -> float:
    """One time in fifty it needs more random bits, which it takes from Philox under the inverted key."""
    layer, x = _candidate(word)
    return x if x < _WIDTHS[layer + uint64(1)] else _at_the_edge(word, key)
