"""The result of one run, as users see it."""

from typing import Any

import numpy as np

from rdmepar.errors import InputError
from rdmepar.files import PathLike, as_path
from rdmepar.results.data import ResultData
from rdmepar.results.io import conversions, saving
from rdmepar.results.plots import charts, rendering
from rdmepar.results.summary import summarise


class Result(ResultData):
    """``result["A"]`` gives the counts of a species, or the values of a rule, as (time, subvolume).

    Attributes:
        times: The output times, in seconds.
        mesh: The mesh, with its regions.
        names: The species; then each side of those that an interface splits, such as "A in nucleus"; then the rules;
            then counted firings and totals within regions, such as "A within spine".
        recorded: Those of them that were kept by subvolume.
        seed: Repeats the run.
        method: "ssa", "split", "nrm", "pde" or "parareal".
        options: The method's options.
        model: The model's declarations, as plain data.
        stats: Such as "events", and "seconds" of wall time without compiling.
        convergence: How parareal went; None for the other methods.
        partial: Whether the run was interrupted before its last output time.
        versions: For a result from a file, the versions of the packages that made it.
    """

    def save(self, path: PathLike) -> None:
        """Write ``.vtkhdf`` (the whole result), ``.pvd`` (for older ParaView) or ``.csv`` (totals)."""
        saving.save(self, as_path(path))

    def to_pyvista(self, time: Any = None) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with the output nearest to `time`; by default the last."""
        return conversions.to_pyvista(self, self.frame_at(time))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with each name over (time, subvolume), and "NAME total" over time."""
        return conversions.to_xarray(self)

    def plot(self, species: Any = None, *, path: PathLike | None = None, ax: Any = None) -> Any:
        """Totals over time. Gives the matplotlib axes, and saves the figure if there is a `path`."""
        return charts.totals(self.times, {name: self.total(name) for name in self.chosen(species)}, path, ax)

    def plot_kymograph(
        self,
        species: str,
        axis: str | None = None,
        *,
        unit: str | None = None,
        path: PathLike | None = None,
        ax: Any = None,
    ) -> Any:
        """Concentration along "x", "y" or "z" (by default the longest) over time."""
        return charts.kymograph(self, species, axis, unit, path, ax)

    def plot_convergence(self, *, path: PathLike | None = None, ax: Any = None) -> Any:
        """Parareal's residual, mismatch and, if known, error by iteration."""
        if self.convergence is None:
            raise InputError(f"this result is from {self.method}; only a finished parareal run has a convergence")
        return charts.convergence(self.convergence, self.stats, path, ax)

    def render(
        self, species: str, path: PathLike, time: Any = None, *, cut: str | None = None, unit: str | None = None
    ) -> None:
        """Save a 3-D view of a concentration as PNG; with `cut`, opened across "x", "y" or "z". Needs no screen."""
        rendering.render(self, species, [self.frame_at(time)], as_path(path), cut, unit)

    def animate(self, species: str, path: PathLike, *, cut: str | None = None, unit: str | None = None) -> None:
        """Save the same view over time as a GIF, of at most 200 evenly chosen frames."""
        frames = np.unique(np.linspace(0, self.frame_at(None), 200).round().astype(int))
        rendering.render(self, species, frames.tolist(), as_path(path), cut, unit)

    def summary(self) -> str:
        """A few lines on what was run, and how it went."""
        return "\n".join(summarise(self))

    def __repr__(self) -> str:
        return self.summary()

    def chosen(self, species: Any) -> list[str]:
        if isinstance(species, str) and "." in species:
            raise InputError(f"to save the picture, give the file as path={species!r}")
        return self.species[:10] if species is None else [species] if isinstance(species, str) else list(species)
