"""Calling a user's function of position, in whichever of the usual ways it was written."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from rdmepar.errors import InputError


def evaluate(function: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """One value a point, from ``f(x, y, z)``, ``f(x, y)``, ``f(points)`` or ``f(point)``."""
    # With three points, a row of the array could pass for a column.
    padded = np.concatenate([points, points[:1].repeat(4, axis=0)]) if len(points) <= 3 else points
    arguments = _required_arguments(function)

    def call(where: np.ndarray) -> Any:
        return function(where.copy()) if arguments == 1 else function(*where.T[:arguments].copy())

    try:
        values = np.asarray(call(padded))
        if values.shape == (len(padded),):
            return values[: len(points)]
    except (TypeError, ValueError, IndexError):
        pass  # written for one point at a time
    try:
        values = np.array([call(point) for point in points])
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the function of position failed ({error}); write it as f(x, y, z), in um") from error
    if values.shape != (len(points),):
        raise InputError("a function of position must give one value for each point; write it as f(x, y, z), in um")
    return values


def evaluate_vector(function: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """Three values a point. Those that are not given are zero."""
    arguments = _required_arguments(function)
    try:
        rows = [function(point.copy()) if arguments == 1 else function(*point[:arguments]) for point in points]
        values = np.array(rows, float).reshape(len(points), -1)
        return np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the function failed ({error}); write it as f(x, y, z), giving three numbers") from error


def select(predicate: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    if not callable(predicate):
        raise InputError("expected a function of position, such as lambda x, y, z: x < 0")
    return evaluate(predicate, points).astype(bool)


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) or 3
