"""Four doubles in one vector register, with + and *. numba makes vectors only of long loops."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

Quad = Any
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_I32 = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """From contiguous doubles. `index` counts quads."""
    return _QUAD(array, types.uint64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.uint64, _QUAD), generate


@intrinsic
def pack(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quad = _VECTOR(None)
        for lane, value in enumerate(args):
            quad = builder.insert_element(quad, value, _I32(lane))
        return quad

    return _QUAD(*[types.float64] * 4), generate


@intrinsic
def unpack(typing: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [builder.extract_element(args[0], _I32(lane)) for lane in range(4)]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(types.float64, 4)(_QUAD), generate


@intrinsic
def lanes_below(typing: Any, quad: Any, limits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(4))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return types.uint64(_QUAD, _QUAD), generate


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _QUAD(_QUAD, _QUAD), lambda context, builder, _, args: getattr(builder, instruction)(*args)

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _QUAD else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
