"""The result of a batch."""

import csv
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rdmepar import notebook, units
from rdmepar.errors import InputError, located, quote, unknown, warn
from rdmepar.files import PathLike, as_path, read_text
from rdmepar.loading import load_result
from rdmepar.results.data import potentials_among
from rdmepar.results.result import Result
from rdmepar.run.checkpoint import changed_parts
from rdmepar.system.readout import firings_name, regional_name
from rdmepar.system.state import State

INDEX = "index.csv"
DONE, NOT_CONVERGED, FAILED, WAITING = "done", "not converged", "failed", "waiting"


@dataclass
class Run:
    """One row of the index."""

    case: int
    mesh: str
    parameters: dict[str, float]
    number: int
    seed: int
    file: str
    status: str = WAITING
    seconds: float = 0.0
    message: str = ""
    totals: np.ndarray | None = None  # (time, name)
    fingerprint: dict[str, str] | None = None  # of its file
    last_state: State | None = None  # where it has no file, and there is room
    follows: "Run | None" = None  # of an earlier ensemble

    def __str__(self) -> str:
        swept = "".join(f", {name} = {value:g}" for name, value in self.parameters.items())
        return f"run {self.number} ({self.mesh}{swept}, seed {self.seed})"


@dataclass
class FromFolder:
    """Reads a run's file, which another batch may have replaced since."""

    folder: Path

    def __call__(self, run: Run) -> Result:
        result = load_result(self.folder / run.file)
        if run.fingerprint is not None and changed_parts(result.fingerprint, run.fingerprint):
            raise InputError(
                f"{self.folder / run.file} has been replaced since this ensemble was made; read the new one with "
                "load_ensemble, or give each batch a folder of its own"
            )
        return result

    def ending(self, run: Run) -> Result:
        return self(run)


class Fetcher(Protocol):
    def __call__(self, run: Run) -> Result: ...

    def ending(self, run: Run) -> Result:
        """The same, of which only the last output is needed."""


class Moments:
    """Welford's running mean and sum of squared deviations."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self.squares: Any = 0.0

    def add(self, values: np.ndarray) -> None:
        self.count += 1
        step = values - self.mean
        self.mean = self.mean + step / self.count
        self.squares = self.squares + step * (values - self.mean)


@dataclass(eq=False, repr=False)
class Ensemble:
    """Many runs. It holds the totals of each, and ``ensemble[i]`` gives one whole, from its file or from its seed.

    Attributes:
        times: The output times.
        seed: The master seed.
        runs: For each run: its mesh, parameters, seed, status, seconds and message.
    """

    times: np.ndarray
    names: list[str]
    fractional: list[str]
    recorded: list[str]
    seed: int | None
    runs: list[Run]
    fetch: Fetcher
    moments: dict[int, Moments]  # by case, of the fields; may be missing
    event_times: dict[int, list[float]] = field(default_factory=dict)  # by case
    units: dict[str, str] = field(default_factory=dict)  # as a `Result` has them

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: int) -> Result:
        if not isinstance(index, int | np.integer):
            raise InputError(
                f"an ensemble is indexed by run; for {quote(index)} use total, mean or ensemble[run][name]"
            )
        return self.fetch(self.runs[index])

    def __iter__(self) -> Iterator[Result]:
        return map(self.fetch, self.runs)

    @property
    def seeds(self) -> list[int]:
        """Each run's seed. `simulate` with it repeats the run."""
        return [run.seed for run in self.runs]

    @property
    def failures(self) -> list[Run]:
        """The runs that have no result."""
        return [run for run in self.runs if run.totals is None]

    def select(self, mesh: str | None = None, /, **parameters: Any) -> "Ensemble":
        """The runs on one mesh, given by its name, and with these values of swept parameters.

        Args:
            mesh: The name of its file.
            **parameters: Values by name, with or without units.

        Returns:
            An `Ensemble` of those runs.
        """
        wanted = {name: units.parse(value).value for name, value in parameters.items()}
        for name in wanted.keys() - self.runs[0].parameters.keys():
            raise unknown("swept parameter", name, self.runs[0].parameters)
        chosen = [
            run
            for run in self.runs
            if mesh in (None, run.mesh) and all(np.isclose(run.parameters[n], v, 1e-9, 0) for n, v in wanted.items())
        ]
        if not chosen:
            raise InputError(f"no run has that mesh and those values; the first is {self.runs[0]}")
        return replace(self, runs=chosen)

    def total(self, name: str, region: Any = None) -> np.ndarray:
        """(run, time). The rows of failed runs are NaN. For a region that was not in ``regions=``, each run is read
        from its file or run again.

        Args:
            name: A species or a rule.
            region: A region or its name; by default everywhere.
        """
        if isinstance(region, str | int) and regional_name(name, str(region)) in self.names:
            return self.total(regional_name(name, str(region)))
        name = self._own_name(name)
        if not isinstance(name, str) or name not in self.names:
            raise unknown("species", name, self.names)
        column, missing = self.names.index(name), np.full(len(self.times), np.nan)
        if region is not None:
            return np.array([missing if r.totals is None else self.fetch(r).total(name, region) for r in self.runs])
        values = np.array([missing if run.totals is None else run.totals[:, column] for run in self.runs])
        return values if name in self.fractional or self.failures else values.astype(np.int64)

    def current(self, name: str, region: Any = None) -> np.ndarray:
        """(run, time), as `Result.current` gives it for each run.

        Args:
            name: That of a current.
            region: A region or its name; by default all of the membrane.
        """
        if not isinstance(name, str) or self.units.get(name) != "pA":
            raise unknown("current", name, [one for one, unit in self.units.items() if unit == "pA"])
        return self.total(name, region)

    def firings(self, name: str) -> Any:
        """(run, time) for a counted reaction; (forward, back) for ``<->``.

        Args:
            name: That of a reaction with ``counted=True``.
        """
        ways = [
            self.total(column) for column in (firings_name(name), firings_name(f"{name}, back")) if column in self.names
        ]
        if not ways:
            raise InputError(f"no reaction {quote(name)} was counted; declare it with that name and counted=True")
        return tuple(ways) if len(ways) > 1 else ways[0]

    def mean(self, name: str, *, by_subvolume: bool = False) -> np.ndarray:
        """Over the runs: (time,) for the total, or (time, subvolume).

        Args:
            name: A species or a rule.
            by_subvolume: Whether to give it for each subvolume, and not for the total.
        """
        return self._field_moments(name)[0] if by_subvolume else self._finished_totals(name).mean(axis=0)

    def std(self, name: str, *, by_subvolume: bool = False) -> np.ndarray:
        """The sample standard deviation, shaped as `mean`.

        Args:
            name: A species or a rule.
            by_subvolume: Whether to give it for each subvolume, and not for the total.
        """
        return self._field_moments(name)[1] if by_subvolume else self._finished_totals(name).std(axis=0, ddof=1)

    def quantile(self, name: str, q: Any, *, by_subvolume: bool = False) -> np.ndarray:
        """Exact quantiles. By subvolume, every run is read from its file, or run again, into a scratch file.

        Args:
            name: A species or a rule.
            q: A share from 0 to 1, or several.
            by_subvolume: Whether to give it for each subvolume, and not for the total.

        Returns:
            Shaped as `mean`, after an axis for `q` if there are several.
        """
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"q must be from 0 to 1, not {quote(q)}")
        if not by_subvolume:
            return np.quantile(self._finished_totals(name), q, axis=0)
        runs = self._finished()
        with tempfile.TemporaryFile() as scratch:
            for run in runs:
                self.fetch(run)[name].astype(float).tofile(scratch)
            scratch.flush()
            stacked = np.memmap(scratch, float, "r").reshape(len(runs), len(self.times), -1)
            return np.stack([np.quantile(stacked[:, frame], q, axis=0) for frame in range(len(self.times))], axis=-2)

    def plot(self, species: Any = None, *, path: PathLike | None = None, ax: Any = None) -> Any:
        """Mean totals over time by mesh and parameter set, in the band of 90% of the runs, or among them if few.

        Args:
            species: A name, or several; by default the potentials, or else the first ten.
            path: A .png, .svg, .pdf or .jpg file to save it in.
            ax: The matplotlib axes to draw in; by default new ones.

        Returns:
            The matplotlib axes.
        """
        from rdmepar.results.plots import charts

        plain = potentials_among(self.units) or [name for name in self.names if " " not in name]
        names = plain[:10] if species is None else [species] if isinstance(species, str) else species
        cases = {run.case: run for run in self.runs if run.totals is not None}
        several_meshes = len({run.mesh for run in cases.values()}) > 1
        totals: dict[str, dict[str, np.ndarray]] = {name: {} for name in names}
        for case, run in cases.items():
            label = ", ".join([run.mesh] * several_meshes + [f"{n} = {v:g}" for n, v in run.parameters.items()])
            part = replace(self, runs=[other for other in self.runs if other.case == case])
            for name, by_case in totals.items():
                by_case[f"{label} ({case})" if label in by_case else label] = part._finished_totals(name)
        events = sorted({time for case in cases for time in self.event_times.get(case, [])})
        return charts.ensemble_totals(self.times, totals, self.units, events, path, ax)

    def _repr_html_(self) -> str:
        return notebook.card(repr(self), (lambda ax: self.plot(ax=ax)) if len(self) > len(self.failures) else None)

    def __repr__(self) -> str:
        cases, seconds = len({run.case for run in self.runs}), sum(run.seconds for run in self.runs)
        done, sets = len(self) - len(self.failures), f", in {cases:,} cases" * (cases > 1)
        lines = [f"{done:,} of {len(self):,} runs done{sets}; {seconds:.3g} s of simulation"]
        lines[0] += "" if self.seed is None else f"; master seed {self.seed}"
        troubled = [run for run in self.runs if run.status != DONE]
        lines += [f"{run}: {run.status}. {run.message}" for run in troubled[:20]]
        return "\n".join(lines + [f"and {len(troubled) - 20:,} more"] * (len(troubled) > 20))

    def _own_name(self, name: Any) -> Any:
        """A side of a barrier answers to every name of its region."""
        finished = [run for run in self.runs if run.totals is not None]
        if isinstance(name, str) and " " in name and name not in self.names and finished:
            result = self.fetch.ending(finished[0])  # whose own names may be an earlier release's
            if name in result:
                return self.names[result.names.index(result.own_name(name))]
        return name

    def _finished(self) -> list[Run]:
        if len({run.case for run in self.runs}) > 1:
            raise InputError("these runs differ in mesh or parameters; choose some first, as in select(k=1.0)")
        finished = [run for run in self.runs if run.totals is not None]
        if not finished:
            raise InputError(f"none of these runs has a result; {self.runs[0]}: {self.runs[0].message}")
        if len(finished) < len(self):
            warn(f"{len(self) - len(finished):,} runs have no result and are left out, which may bias the statistics")
        return finished

    def _finished_totals(self, name: str) -> np.ndarray:
        return replace(self, runs=self._finished()).total(name)

    def _field_moments(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        runs, name = self._finished(), self._own_name(name)
        if name not in self.recorded:
            raise unknown("recorded species", name, self.recorded)
        moments, column = self.moments.get(runs[0].case), self.recorded.index(name)
        if moments is None:
            moments, column = Moments(), 0
            for run in runs:
                moments.add(self.fetch(run)[name][:, None])
        return moments.mean[:, column].copy(), np.sqrt(moments.squares[:, column] / max(moments.count - 1, 1))


def load_ensemble(folder: PathLike) -> Ensemble:
    """Read the folder that a batch wrote.

    Args:
        folder: What `ensemble` was given as ``output``.

    Returns:
        An `Ensemble`. Runs that have not finished are among its `failures`.
    """
    where = as_path(folder)
    with located(where / INDEX):
        header, *rows = csv.reader(read_text(where / INDEX, 2**40).splitlines(keepends=True))
        try:
            runs = _runs_of(header, rows)
        except (ValueError, IndexError):
            raise InputError(
                "this is not an index as rdmepar writes it; run the batch with --resume to mend it"
            ) from None
    result, event_times = None, {}
    for run in runs:
        if run.status in (DONE, NOT_CONVERGED):
            result = load_result(where / run.file)
            run.totals, run.fingerprint = result.totals, result.fingerprint
            event_times[run.case] = result.event_times
    if result is None:
        raise InputError(f"no run in {where} has finished; carry on with --resume")
    names = result.names, result.fractional, result.recorded
    return Ensemble(result.times, *names, None, runs, FromFolder(where.resolve()), {}, event_times, result.units)


def index_rows(runs: list[Run]) -> tuple[list[str], Iterator[list[object]]]:
    header = [
        "file",
        "mesh",
        *(f"parameter {name}" for name in runs[0].parameters),
        "run",
        "seed",
        "status",
        "seconds",
        "message",
    ]
    rows = (
        [r.file, r.mesh, *r.parameters.values(), r.number, r.seed, r.status, round(r.seconds, 6), r.message]
        for r in runs
    )
    return header, rows


def _runs_of(header: list[str], rows: list[list[str]]) -> list[Run]:
    names = [column.removeprefix("parameter ") for column in header[2:-5]]
    runs: list[Run] = []
    case = -1
    for file, mesh, *values, number, seed, status, seconds, message in rows:
        if not runs or int(number) <= runs[-1].number:  # The runs of each case are listed in order.
            case += 1
        parameters = dict(zip(names, map(float, values), strict=True))
        runs.append(
            Run(case, mesh.removeprefix("'"), parameters, int(number), int(seed), file, status, float(seconds), message)
        )
    return runs
