"""These sparse matrices over the vertices act on every pool.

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

# A 256-bit vector register holds so many doubles, each in a lane.
_LANES = 4
# A bundle is `size` pools, from pool `first` on, that share one table of weights.
_BUNDLE = np.dtype([("table", np.uint64), ("first", np.uint64), ("size", np.uint64)])
# This is LLVM's type for a register of doubles.
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
# This is LLVM's type for a register of 64-bit integers.
_INTEGERS = ir.VectorType(ir.IntType(64), _LANES)
# LLVM takes the number of a lane, and an alignment, in this type.
_INT32 = ir.IntType(32)


class Bundled(NamedTuple):
    """A pool's matrix is its constant times its table of weights. All tables share one pattern, by compressed rows."""

    starts: np.ndarray  # (rows + 1,): the first entry of each row
    columns: np.ndarray  # (entries,)
    weights: np.ndarray  # (tables, entries)
    constants: np.ndarray  # (pools,)
    bundles: np.ndarray  # records of type _BUNDLE


def bundled(pattern: sp.csr_matrix, weights: np.ndarray, table_of: np.ndarray, constants: np.ndarray) -> Bundled:
    """Bundle each run of pools that have the same table. A run whose constants are all zero is left out."""
    bundles = []
    for table, run in itertools.groupby(range(len(table_of)), key=lambda pool: table_of[pool]):
        pools = list(run)
        if not constants[pools].any():
            continue
        end = pools[-1] + 1
        for first in range(pools[0], end, _LANES):
            bundles.append((table, first, min(_LANES, end - first)))
    return Bundled(
        starts=pattern.indptr.astype(np.uint32),
        columns=pattern.indices.astype(np.uint32),
        weights=np.ascontiguousarray(weights),
        constants=constants.astype(float),
        bundles=np.array(bundles, _BUNDLE),
    )


def alike_for_all(matrix: sp.spmatrix, pools: int) -> Bundled:
    """Return the bundled form of one matrix that acts on every pool."""
    matrix = sp.csr_matrix(matrix)
    return bundled(matrix, weights=matrix.data[None], table_of=np.zeros(pools, int), constants=np.ones(pools))


def _in_every_lane(builder: Any, vector_type: Any, value: Any) -> Any:
    """Emit code that copies `value` to every lane of a register."""
    in_lane_zero = builder.insert_element(vector_type(None), value, _INT32(0))
    all_from_lane_zero = ir.VectorType(_INT32, _LANES)(None)
    return builder.shuffle_vector(in_lane_zero, in_lane_zero, all_from_lane_zero)


def _load_lanes(builder: Any, address: Any, count: Any) -> Any:
    """Emit code that loads `count` doubles. The other lanes are zero, and their memory is not touched."""
    lane_numbers = _INTEGERS(list(range(_LANES)))
    mask = builder.icmp_unsigned("<", lane_numbers, _in_every_lane(builder, _INTEGERS, count))
    pointer = builder.bitcast(address, _DOUBLES.as_pointer())
    alignment = _INT32(8)  # bytes
    zeros = _DOUBLES(None)
    arguments = [pointer, alignment, mask, zeros]
    function_type = ir.FunctionType(_DOUBLES, [argument.type for argument in arguments])
    masked_load = cgutils.get_or_insert_function(builder.module, function_type, "llvm.masked.load.v4f64.p0")
    return builder.call(masked_load, arguments)


@intrinsic
def _weighted_rows(typing: Any, weights: Any, rows: Any, u: Any, start: Any, end: Any, first: Any, size: Any) -> Any:
    """Return weights[start:end] @ u[rows[start:end], first : first + size], as a tuple that is filled up with zeros."""
    if any(array.layout != "C" for array in (weights, rows, u)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weights = context.make_array(signature.args[0])(context, builder, args[0])
        rows = context.make_array(signature.args[1])(context, builder, args[1])
        u = context.make_array(signature.args[2])(context, builder, args[2])
        start, end, first, size = args[3:]

        # `gep` adds an index to a pointer.
        in_row_zero = builder.gep(u.data, [first])
        row_length = builder.extract_value(u.shape, 1)
        total = cgutils.alloca_once_value(builder, _DOUBLES(None))
        with cgutils.for_range(builder, end, start) as loop:
            weight = builder.load(builder.gep(weights.data, [loop.index]))
            row = builder.load(builder.gep(rows.data, [loop.index]))
            offset = builder.mul(builder.zext(row, row_length.type), row_length)
            values = _load_lanes(builder, builder.gep(in_row_zero, [offset]), size)
            term = builder.fmul(values, _in_every_lane(builder, _DOUBLES, weight))
            builder.store(builder.fadd(builder.load(total), term), total)
        sums = builder.load(total)
        lanes = [builder.extract_element(sums, _INT32(lane)) for lane in range(_LANES)]
        return context.make_tuple(builder, signature.return_type, lanes)

    result_type = types.UniTuple(types.float64, _LANES)
    return result_type(weights, rows, u, types.uint64, types.uint64, types.uint64, types.uint64), generate


@inlined
def gather(matrix: Bundled, start: int, end: int, u: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to each pool's sum over these entries of a row. Immobile pools are left alone."""
    for bundle in matrix.bundles:
        sums = _weighted_rows(matrix.weights[bundle.table], matrix.columns, u, start, end, bundle.first, bundle.size)
        for lane in range(_LANES):  # a loop of fixed length can be unrolled
            if lane < bundle.size:
                pool = bundle.first + uint64(lane)
                out[pool] = sums[lane] * matrix.constants[pool]


@inlined
def times_block(x: np.ndarray, block: np.ndarray, all_rows: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to x @ block, for a dense block of shape (pools, pools). `all_rows` counts up from zero."""
    pools = uint64(len(x))
    for first in range(uint64(0), pools, uint64(_LANES)):
        size = min(uint64(_LANES), pools - first)
        sums = _weighted_rows(x, all_rows, block, uint64(0), pools, first, size)
        for lane in range(_LANES):
            if lane < size:
                out[first + uint64(lane)] = sums[lane]


@kernel
def multiply(matrix: Bundled, first: int, end: int, u: np.ndarray, out: np.ndarray) -> None:
    """Set these rows of `out` to those of matrix @ u. Both arrays have the shape (vertices, pools)."""
    for v in range(uint64(first), uint64(end)):
        gather(matrix, matrix.starts[v], matrix.starts[v + uint64(1)], u, out[v])
