"""The methods that `simulate` offers, with their options."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from rdmepar import limits, units
from rdmepar.errors import InputError, quote, unknown


def _share(given: Any, what: str, most: float = float("inf")) -> float:
    value = units.convert(given, units.COUNT, what)
    if not 0 <= value <= most:
        raise InputError(f"{what} must be {'zero or more' if most > 1 else 'from 0 to 1'}, not {quote(given)}")
    return value


def _check_choice(kind: str, given: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise unknown(kind, given, choices)


@dataclass
class Parareal:
    """One trajectory on many cores, by cutting time into slices.

    Attributes:
        slices: By default chosen from the model and the span, and never from the number of workers.
        workers: By default the cores that this job may use, or those of `executor`.
        tolerance: Stop when Engblom's residual is this small. 0 goes on to the serial path, bit for bit.
            By default the rule on `mismatch` applies instead.
        max_iterations: The most fine sweeps. After as many as there are slices, the path is always exact.
        streams: "measure" couples the sweeps as `nrm` does, on whole numbers. "clock" is Engblom's coupling, on
            fractional states.
        average: With "clock": a slice hands on its time average over this last share of it, to homogenise fast noise.
        reference: Also run the serial path, to report each iterate's error.
        mismatch: Stop when the jumps at the joins are at most this share of the model's own noise over a slice.
        coarse: "adaptive", or "euler" for one linearised backward Euler step to a slice.
        executor: Any `concurrent.futures` executor, in place of the local pool.
    """

    slices: int | None = None
    workers: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    streams: str = "measure"
    average: float = 0.0
    reference: bool = False
    mismatch: float = 0.6
    coarse: str = "adaptive"
    executor: Executor | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name, most in {"slices": limits.SLICES, "workers": limits.WORKERS, "max_iterations": 10**9}.items():
            if getattr(self, name) is not None:
                setattr(self, name, units.whole(getattr(self, name), name, 1, most))
        self.tolerance = None if self.tolerance is None else _share(self.tolerance, "tolerance")
        self.mismatch, self.average = _share(self.mismatch, "mismatch"), _share(self.average, "average", 1)
        _check_choice("kind of streams", self.streams, ("measure", "clock"))
        _check_choice("coarse solver", self.coarse, ("adaptive", "euler"))
        if self.reference not in (True, False):
            raise InputError(f"reference must be true or false, not {quote(self.reference)}")
        if self.average and self.streams == "measure":
            raise InputError("an average is no whole number of molecules; use average with streams='clock'")


@dataclass
class Pde:
    """The reaction-diffusion equations: the mean field, with no noise.

    Attributes:
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in a step, in molecules to a subvolume.
    """

    rtol: float = 1e-5
    atol: float = 1e-7

    def __post_init__(self) -> None:
        self.rtol, self.atol = _share(self.rtol, "rtol", 1), units.positive(self.atol, units.COUNT, "atol")


Method = str | Parareal | Pde


def resolve(method: Method | None) -> Method:
    """ "ssa", "nrm", or an object with the method's options."""
    if isinstance(method, Parareal | Pde):
        return method
    if method is None:
        return "ssa"
    _check_choice("method", method, ("ssa", "nrm", "pde", "parareal"))
    return Pde() if method == "pde" else Parareal() if method == "parareal" else method


def name_of(method: Method) -> str:
    return method if isinstance(method, str) else type(method).__name__.lower()


def gives_whole_counts(method: Method) -> bool:
    return isinstance(method, str) or (isinstance(method, Parareal) and method.streams == "measure")


def options_of(method: Method) -> dict[str, Any]:
    """The options that the result depends on."""
    options = {} if isinstance(method, str) else vars(method)
    return {name: value for name, value in options.items() if name not in ("workers", "executor")}
