"""What a kernel is made of: its code, and all the code and constants that it reaches.

Its cache entry is named by this.
"""

import enum
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.np.ufunc.dufunc import DUFunc

# Their names stand for them. The version of numba is in the name of the entry, and it compiles what numpy offers.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}


def ingredients(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield plain values that change whenever the machine code of `value` might, but not with a comment or a
    docstring.
    """
    if isinstance(value, Dispatcher):
        yield sorted((option, repr(setting)) for option, setting in value.targetoptions.items())
        yield from _of_function(value.py_func, seen)
    elif isinstance(value, DUFunc):
        yield from ingredients(value._dispatcher.py_func, seen)
    elif isinstance(value, enum.EnumMeta):
        yield repr([*value])
    elif isinstance(value, _Intrinsic):
        yield from _of_function(value._defn, seen)
    elif isinstance(value, FunctionType) and not _is_from_a_library(value.__module__):
        yield from _of_function(value, seen)
    elif isinstance(value, types.Type) and not _is_from_a_library(type(value).__module__):
        yield inspect.getsource(sys.modules[type(value).__module__])  # Its operators are registered there.
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for entry in value:
            yield from ingredients(entry, seen)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif hasattr(value, "__name__"):
        yield getattr(value, "__module__", None), value.__name__, getattr(value, "_fields", None)
    else:
        yield repr(value)


def described(argument: Any) -> Any:
    """Describe the numba type of an argument. Its own text leaves out the names of a tuple's fields."""
    if isinstance(argument, types.BaseNamedTuple):
        return argument.instance_class.__module__, str(argument), argument.fields, [*map(described, argument)]
    return str(argument)


def _is_from_a_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def _of_function(function: FunctionType, seen: set[int]) -> Iterator[Any]:
    yield function.__qualname__
    if id(function) in seen:
        return
    seen.add(id(function))
    names: list[str] = []
    yield from _of_code(function.__code__, function.__doc__, names)
    yield from ingredients(function.__defaults__, seen)
    reached = [cell.cell_contents for cell in function.__closure__ or ()]
    reached += [function.__globals__[name] for name in names if name in function.__globals__]
    modules: list[ModuleType] = []
    for value in reached:
        if not isinstance(value, ModuleType) or _is_from_a_library(value.__name__):
            yield from ingredients(value, seen)
        elif value not in modules:
            # The code names both the module and the attributes that it takes from it.
            modules.append(value)
            reached += [vars(value)[name] for name in names if name in vars(value)]


def _of_code(code: CodeType, docstring: str | None, names: list[str]) -> Iterator[Any]:
    """Yield the bytecode and its constants, and add to `names` those that it looks up."""
    yield code.co_code, code.co_names, code.co_argcount
    names += [name for name in code.co_names if name not in names]
    for index, constant in enumerate(code.co_consts):
        is_docstring = index == 0 and docstring is not None
        if isinstance(constant, CodeType):
            yield from _of_code(constant, None, names)
        elif not is_docstring:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)
