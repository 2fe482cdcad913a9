"""The one list of methods. The command line, the model file, checkpoints, batches and the contract tests read it."""

import importlib
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rdmepar.errors import unknown

if TYPE_CHECKING:
    from rdmepar.methods.interface import Method

# Each is imported when it is first used, so that `rdmepar --help` need not wait. The first is the default.
METHODS = {
    "ssa": "ssa:Ssa",
    "nrm": "nrm:Nrm",
    "pde": "pde:Pde",
    "parareal": "parareal.method:Parareal",
    "split": "split:Split",
}


def named(name: Any) -> "type[Method]":
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    module, _, kind = METHODS[name].partition(":")
    return getattr(importlib.import_module(f"rdmepar.methods.{module}"), kind)


def resolve(method: "Method | str | None", models: Iterable[Any] = ()) -> "Method":
    """Return a checked copy, which whatever the user goes on to do with theirs cannot change.

    With no method, it is the default for these models.
    """
    from rdmepar.methods.interface import Method

    if isinstance(method, Method):
        return replace(method)
    if method is None:
        is_hybrid = any(getattr(model, "continuous", None) for model in models)
        method = "split" if is_hybrid else next(iter(METHODS))
    return named(method)()
