"""The exceptions and warnings of the package, and helpers for wording them."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """The input is wrong. The message names the cause and the mend."""


class SimulationError(RuntimeError):
    """A run could not go on for a reason outside the model, such as a full disk or a dying worker."""


class RdmeparWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


class ConvergenceWarning(RdmeparWarning):
    """Parareal stopped before it met its stopping rule."""


def warn(message: str, category: type[Warning] = RdmeparWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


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
