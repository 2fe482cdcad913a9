"""Sparse matrices over the vertices that act on every pool.

Rows are so short that walking them costs more than the arithmetic. So neighbouring pools that share their weights walk
together, as a bundle in one vector register.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from rdmepar.kernels.jit import inlined, kernel

_LANES = 4
_BUNDLE = np.dtype([("table", np.uint64), ("first", np.uint64), ("size", np.uint64)])
_DOUBLES, _WORDS = (ir.VectorType(kind, _LANES) for kind in (ir.DoubleType(), ir.IntType(64)))


class Bundled(NamedTuple):
    """A pool's matrix is its constant times its table of weights."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray  # (tables, entries)
    constants: np.ndarray
    bundles: np.ndarray


def bundled(pattern: sp.csr_matrix, weights: np.ndarray, table_of: np.ndarray, constants: np.ndarray) -> Bundled:
    bundles = []
    for table, run in itertools.groupby(range(len(table_of)), table_of.__getitem__):
        pools = list(run)
        if constants[pools].any():
            bundles += [(table, first, min(_LANES, pools[-1] + 1 - first)) for first in pools[::_LANES]]
    starts = pattern.indptr.astype(np.uint32)
    columns = pattern.indices.astype(np.uint32)
    return Bundled(starts, columns, np.ascontiguousarray(weights), constants.astype(float), np.array(bundles, _BUNDLE))


def alike_for_all(matrix: sp.spmatrix, pools: int) -> Bundled:
    matrix = sp.csr_matrix(matrix)
    return bundled(matrix, matrix.data[None], np.zeros(pools, int), np.ones(pools))


def _in_every_lane(builder: Any, vector: Any, value: Any) -> Any:
    one = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _LANES)(None))


def _load_lanes(builder: Any, address: Any, count: Any) -> Any:
    """The other lanes are zero, and their memory is not touched."""
    mask = builder.icmp_unsigned("<", _WORDS(list(range(_LANES))), _in_every_lane(builder, _WORDS, count))
    arguments = [builder.bitcast(address, _DOUBLES.as_pointer()), ir.IntType(32)(8), mask, _DOUBLES(None)]
    kind = ir.FunctionType(_DOUBLES, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.load.v4f64.p0"), arguments)


@intrinsic
def _weighted_rows(typing: Any, weights: Any, rows: Any, u: Any, start: Any, end: Any, first: Any, size: Any) -> Any:
    """weights[start:end] @ u[rows[start:end], first : first + size], as a tuple that is filled up with zeros."""
    if any(array.layout != "C" for array in (weights, rows, u)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weights, rows, u = (context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3))
        start, end, first, size = args[3:]
        top = builder.gep(u.data, [first])
        width = builder.extract_value(u.shape, 1)
        total = cgutils.alloca_once_value(builder, _DOUBLES(None))
        with cgutils.for_range(builder, end, start) as loop:
            weight, row = (builder.load(builder.gep(array.data, [loop.index])) for array in (weights, rows))
            address = builder.gep(top, [builder.mul(builder.zext(row, width.type), width)])
            term = builder.fmul(_load_lanes(builder, address, size), _in_every_lane(builder, _DOUBLES, weight))
            builder.store(builder.fadd(builder.load(total), term), total)
        lanes = [builder.extract_element(builder.load(total), ir.IntType(32)(i)) for i in range(_LANES)]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(types.float64, _LANES)(weights, rows, u, *[types.uint64] * 4), generate


@inlined
def gather(matrix: Bundled, start: int, end: int, u: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to each pool's sum over these entries of a row. Immobile pools are left alone."""
    for bundle in matrix.bundles:
        sums = _weighted_rows(matrix.weights[bundle.table], matrix.columns, u, start, end, bundle.first, bundle.size)
        for lane in range(_LANES):
            if lane < bundle.size:
                pool = bundle.first + uint64(lane)
                out[pool] = sums[lane] * matrix.constants[pool]


@inlined
def times_block(x: np.ndarray, block: np.ndarray, all_rows: np.ndarray, out: np.ndarray) -> None:
    """x @ block, for a small dense one. `all_rows` counts up from zero."""
    pools = uint64(len(x))
    for first in range(uint64(0), pools, uint64(_LANES)):
        size = min(uint64(_LANES), pools - first)
        sums = _weighted_rows(x, all_rows, block, uint64(0), pools, first, size)
        for lane in range(_LANES):
            if lane < size:
                out[first + uint64(lane)] = sums[lane]


@kernel
def multiply(matrix: Bundled, first: int, end: int, u: np.ndarray, out: np.ndarray) -> None:
    """These rows of the product."""
    for v in range(uint64(first), uint64(end)):
        gather(matrix, matrix.starts[v], matrix.starts[v + uint64(1)], u, out[v])
