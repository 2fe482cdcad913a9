"""The exceptions and warnings of the package, and helpers for wording them."""

import difflib
import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar, cast

_PACKAGE = os.path.dirname(__file__) + os.sep
_Function = TypeVar("_Function", bound=Callable[..., Any])


class InputError(ValueError):
    """The input is wrong. The message names the cause and the mend.

    Attributes:
        result: If a fault of the model has stopped `simulate`, a partial `Result` with the outputs before it;
        else None.
    """

    result: Any = None

    def __reduce__(self) -> tuple:
        """Only the message is sent back from a worker."""
        return type(self), self.args


class SimulationError(RuntimeError):
    """A run could not go on for a reason outside the model, such as a full disk or a dying worker."""


class RdmeparWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


class ConvergenceWarning(RdmeparWarning):
    """Parareal stopped before it met its stopping rule."""


class KeywordError(InputError, TypeError):
    """A call has a keyword that does not exist. Python's own error for that is a TypeError, so this is one too."""


def warn(message: str, category: type[Warning] = RdmeparWarning) -> None:
    """Warn, from the line of the user's program that has called into the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def quote(value: object, longest: int = 80) -> str:
    """A user's value as it appears in a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_lowercase = {str(choice).lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lowercase, n=1, cutoff=0.5)
    if nearest:
        mend = f"did you mean {by_lowercase[nearest[0]]!r}?"
    elif by_lowercase:
        mend = "the choices are " + ", ".join(map(repr, list(by_lowercase.values())[:12]))
    else:
        mend = "none is defined yet"
    return InputError(f"unknown {kind} {quote(name)}; {mend}")


def check_keywords(title: str, given: Iterable[str], known: Collection[str]) -> None:
    for keyword in given:
        if keyword not in known:
            raise KeywordError(f"{title}: {unknown('keyword', keyword, known)}")


def checks_keywords(function: _Function) -> _Function:
    """Make a wrong keyword to this function or class an error that offers the nearest right one."""
    if isinstance(function, type):
        function.__init__ = checks_keywords(function.__init__)  # type: ignore[misc]
        return function
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    title = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checking(*args: Any, **options: Any) -> Any:
        check_keywords(title, options, known)
        return function(*args, **options)

    return cast(_Function, checking)


def check_choice(kind: str, given: object, choices: tuple[str, ...]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise unknown(kind, given, choices)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'this needs {module}, which did not load ({error}); in the rdmepar checkout run: pip install ".[{extra}]"'
        ) from None
