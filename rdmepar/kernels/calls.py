"""Calls between kernels that were compiled apart, with no return to Python in between.

`bindable` makes a kernel that stores a function's first argument in memory, and gives the address of its machine code.
Any other kernel may then `call` it by those two addresses, without knowing that argument's type. So a new operator of
`split` compiles only itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rdmepar.kernels.jit import inlined, kernel

RETURNED_FALSE, RETURNED_TRUE, RAISED = range(3)
_ROOM = 2**15  # bytes for a stored argument; an array takes 56 or more, so this holds some five hundred
_I32 = ir.IntType(32)
_ENTRY = ir.FunctionType(_I32, [cgutils.voidptr_t, cgutils.voidptr_t])  # of the stored argument, and of the record


class Bound(NamedTuple):
    """A function with its first argument. It may be called for as long as this tuple lives."""

    code_address: int
    argument_address: int
    kept_alive: Any


def bindable(function: Callable[[Any, Any], bool], record: np.dtype) -> Callable[[Any], Bound]:
    """Return what binds `function(argument, a record of this dtype)` to an argument: a tuple of arrays and numbers."""
    compiled = inlined(function)

    @intrinsic
    def store(typing: Any, argument: Any, memory: Any) -> Any:
        argument_types = argument, numba.from_dtype(record)
        compiled.compile(argument_types)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            layout = context.get_value_type(argument)
            if context.get_abi_sizeof(layout) > _ROOM:
                raise TypeError(f"the argument of {compiled.__name__} has too many arrays")
            data = context.make_array(memory)(context, builder, args[1]).data
            builder.store(args[0], builder.bitcast(data, layout.as_pointer()))
            entry = _define_entry(context, builder.module, compiled.overloads[argument_types])
            return builder.ptrtoint(entry, ir.IntType(64))

        return types.uint64(argument, memory), generate

    @kernel
    def store_argument(argument: Any, memory: np.ndarray) -> int:
        return store(argument, memory)

    def bind(argument: Any) -> Bound:
        memory = np.empty(_ROOM, np.uint8)
        return Bound(store_argument(argument, memory), memory.ctypes.data, (argument, memory))

    return bind


def _define_entry(context: Any, module: Any, compiled: Any) -> Any:
    """Define a function of two pointers, which loads the argument and calls the compiled function."""
    entry = ir.Function(module, _ENTRY, module.get_unique_name("entry"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    argument_type, record_type = compiled.signature.args
    argument = builder.load(builder.bitcast(entry.args[0], context.get_value_type(argument_type).as_pointer()))
    record = builder.bitcast(entry.args[1], context.get_value_type(record_type))
    context.add_linking_libs([compiled.library])
    status, result = context.call_internal_no_propagate(
        builder, compiled.fndesc, compiled.signature, [argument, record]
    )
    truth = builder.zext(context.cast(builder, result, compiled.signature.return_type, types.boolean), _I32)
    builder.ret(builder.select(status.is_error, _I32(RAISED), truth))
    return entry


@intrinsic
def call(typing: Any, code_address: Any, argument_address: Any, record: Any) -> Any:
    """Call a bound function with a record. Return RETURNED_FALSE, RETURNED_TRUE or RAISED."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.inttoptr(args[0], _ENTRY.as_pointer())
        pointers = builder.inttoptr(args[1], cgutils.voidptr_t), builder.bitcast(args[2], cgutils.voidptr_t)
        return builder.call(entry, pointers)

    return types.int32(types.uint64, types.uint64, record), generate
