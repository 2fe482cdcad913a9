"""Machine operations that numba does not expose. LLVM lowers each for whichever processor it runs on."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

KEYS = 32
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_I128 = ir.IntType(128)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


@intrinsic
def multiply_wide(typing: Any, a: Any, b: Any) -> Any:
    """The high and the low 64 bits of a product."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.mul(builder.zext(args[0], _I128), builder.zext(args[1], _I128))
        halves = builder.trunc(builder.lshr(product, _I128(64)), _I64), builder.trunc(product, _I64)
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate


@intrinsic
def float_from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.uint64), lambda context, builder, _, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def bits_of_float(typing: Any, value: Any) -> Any:
    return types.uint64(types.float64), lambda context, builder, _, args: builder.bitcast(args[0], _I64)


@intrinsic
def single_from_bits(typing: Any, bits: Any) -> Any:
    return types.float32(types.int32), lambda context, builder, _, args: builder.bitcast(args[0], ir.FloatType())


@intrinsic
def bits_of_single(typing: Any, value: Any) -> Any:
    return types.int32(types.float32), lambda context, builder, _, args: builder.bitcast(args[0], _I32)


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    return types.uint64(types.uint64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an entry of a flat array ahead of its use. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        hint = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(array, types.uint64), generate


@intrinsic
def count_below(typing: Any, keys: Any, key: Any) -> Any:
    """How many of the KEYS int32 keys are below `key`, in a few vector instructions and with no branch."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_I32, KEYS)
        start = _address(context, builder, keys, args[0], _I64(0))
        loaded = builder.load(builder.bitcast(start, vector.as_pointer()), align=4)
        one = builder.insert_element(vector(None), args[1], _I32(0))
        below = builder.icmp_signed("<", loaded, builder.shuffle_vector(one, one, vector(None)))
        return builder.zext(builder.ctpop(builder.bitcast(below, ir.IntType(KEYS))), _I64)

    return types.uint64(keys, types.int32), generate


@intrinsic
def select(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice that must not become a branch, as the processor could not predict it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choice = builder.select(*args)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return if_true(types.boolean, if_true, if_true), generate


@intrinsic
def atomic_add(typing: Any, array: Any, index: Any, amount: Any) -> Any:
    """To an entry of a flat array of integers. Other threads that see the sum also see all that came before it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, array, *args[:2]), args[2], "acq_rel")

    return array.dtype(array, types.uint64, array.dtype), generate


@intrinsic
def atomic_read(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, array, *args), "acquire", 8)

    return types.int64(array, types.uint64), generate


@intrinsic
def atomic_swap(typing: Any, array: Any, index: Any, expected: Any, new: Any) -> Any:
    """Replace an entry if it is still as expected, and say whether it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        return builder.extract_value(builder.cmpxchg(address, args[2], args[3], "acq_rel", "acquire"), 1)

    return types.boolean(array, types.uint64, types.int64, types.int64), generate


@intrinsic
def ones_in(typing: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def hash32(typing: Any, key: Any, counter: Any) -> Any:
    """32 random bits: a multiply-xorshift hash that takes in the key by halves. numba would widen its lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, high, x = (builder.trunc(part, _I32) for part in (args[0], builder.lshr(args[0], _I64(32)), args[1]))
        for added, shift, factor in (low, 16, 0x21F0AAAD), (high, 15, 0x735A2D97), (_I32(0), 15, 0x2C1B3C6D):
            x = builder.add(x, added)
            x = builder.mul(builder.xor(x, builder.lshr(x, _I32(shift))), _I32(factor))
        return builder.xor(x, builder.lshr(x, _I32(16)))

    return types.uint32(types.uint64, types.uint64), generate
