"""A declaration's arguments as they were when it was made, whatever becomes of the user's objects."""

import hashlib
import types
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rdmepar.errors import warn
from rdmepar.files import as_path
from rdmepar.mesh import positions
from rdmepar.model.io.table_file import read_columns


class DeclaredFunction:
    """A function of position. It is called once for each mesh, with the values that its variables had at first."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__name__ = getattr(function, "__name__", "")
        self._function = function
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # points and values
        self._components = 1

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """As its declaration took them."""
        with warnings.catch_warnings(action="ignore"):  # the declaration has said it already
            return self(points, self._components)

    def __call__(self, points: np.ndarray, components: int = 1) -> np.ndarray:
        evaluate = positions.evaluate if components == 1 else positions.evaluate_vector
        if self._first is None:
            self._components = components
            self._first = points.copy(), evaluate(self._function, points).copy()
            self._function = _detached(self._function, {})
        first_points, values = self._first
        if np.array_equal(points, first_points):
            return values
        again = evaluate(self._function, first_points)
        if not np.array_equal(again, values, equal_nan=values.dtype.kind == "f"):
            warn(f"the function {self.__name__} no longer gives what it gave when declared; check the copy's values")
        return evaluate(self._function, points)


class DeclaredFile:
    """A table's file, which is read once."""

    def __init__(self, path: Path, column: Any) -> None:
        self._path = path
        self._column = column

    @classmethod
    def of(cls, file: Any, column: Any) -> "DeclaredFile":
        return file if isinstance(file, cls) else cls(as_path(file), column)

    @cached_property
    def columns(self) -> list[tuple[np.ndarray, Any]]:
        return read_columns(self._path, self._column)

    def __str__(self) -> str:
        content = hashlib.sha256(b"".join(values.tobytes() for values, _ in self.columns))
        return f"<{self._path.name}, sha256 {content.hexdigest()[:16]}>"


def _detached(value: Any, seen: dict[int, Any]) -> Any:
    """A function with variables of its own, as a lambda from a loop needs."""
    if not isinstance(value, types.FunctionType):
        return value.copy() if type(value) in (np.ndarray, list, dict) else value
    if id(value) not in seen:
        outer = value.__closure__ or ()
        names = dict(value.__globals__)
        cells = tuple(types.CellType() for _ in outer)
        seen[id(value)] = twin = types.FunctionType(value.__code__, names, value.__name__, None, cells)
        twin.__dict__.update(value.__dict__)
        twin.__defaults__ = tuple(_detached(default, seen) for default in value.__defaults__ or ()) or None
        twin.__kwdefaults__ = value.__kwdefaults__
        for name in names.keys() & value.__code__.co_names:
            if getattr(names[name], "__globals__", value.__globals__) is value.__globals__:  # not a library's function
                names[name] = _detached(names[name], seen)
        for cell, original in zip(cells, outer, strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = _detached(original.cell_contents, seen)
    return seen[id(value)]


def frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: frozen(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(frozen, value))
    if hasattr(value, "magnitude"):
        return value.copy() if np.ndim(value.magnitude) else type(value)(value.magnitude, value.units)
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return np.array(value)
    return DeclaredFunction(value) if callable(value) and not isinstance(value, DeclaredFunction) else value


def plain(value: Any) -> Any:
    """As JSON can hold it. A checkpoint is known by this text."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray) and np.size(array := np.array(value, object)) > 100:
        return f"<{array.size} values, sha256 {hashlib.sha256(repr(array.tolist()).encode()).hexdigest()[:16]}>"
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if callable(value):
        return f"<function {getattr(value, '__name__', '')}>"
    return value if isinstance(value, str | int | float | None) else str(value)
