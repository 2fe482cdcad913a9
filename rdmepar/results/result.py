"""The result of one run, as users see it."""

from typing import Any

import numpy as np

from rdmepar import notebook
from rdmepar.errors import InputError
from rdmepar.files import PathLike, as_path
from rdmepar.results.data import ResultData, potentials_among
from rdmepar.results.io import conversions, saving
from rdmepar.results.plots import charts, rendering
from rdmepar.results.summary import summarise


class Result(ResultData):
    """``result["A"]`` gives the counts of a species, or the values of a variable or a rule, as (time, subvolume).

    A potential is in mV, and a current in pA for each subvolume.

    Attributes:
        times: The output times, in seconds.
        mesh: The mesh, with its regions.
        names: The species; then each side of those that an interface splits, such as "A in nucleus"; then the
            variables, the parameters with a rate and the rules; then the currents; then counted firings and totals
            within regions, such as "A within spine".
        recorded: Those of them that were kept by subvolume.
        seed: Repeats the run.
        method: "ssa", "split", "nrm", "pde" or "parareal".
        options: The method's options.
        model: The model's declarations, as plain data.
        stats: Such as "events", and "seconds" of wall time without compiling.
        convergence: How parareal went; None for the other methods.
        partial: Whether the run was interrupted before its last output time.
        event_times: The times that events list, up to 1,000. Charts mark them.
        trigger_times: Likewise, those after the start at which a condition fired. Parareal keeps none.
        versions: For a result from a file, the versions of the packages that made it.

    Example:
        >>> model = rp.Model(rp.Mesh.box(1, 3))
        >>> model.add_species("A", diffusion=1, initial=500)
        >>> rp.simulate(model, [0, 1], seed=1).save("run.vtkhdf")
        >>> rp.load_result("run.vtkhdf").total("A")
        array([500, 500])
    """

    def save(self, path: PathLike) -> None:
        """Write ``.vtkhdf`` (the whole result), ``.pvd`` (for older ParaView) or ``.csv`` (totals).

        Args:
            path: Its ending chooses the format. A file of that name is replaced.
        """
        saving.save(self, as_path(path))

    def to_pyvista(self, time: Any = None) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with one output on it.

        Args:
            time: The output nearest to it is taken; by default the last.
        """
        return conversions.to_pyvista(self, self.frame_at(time))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with each name over (time, subvolume), and "NAME total" over time."""
        return conversions.to_xarray(self)

    def plot(self, species: Any = None, *, path: PathLike | None = None, ax: Any = None) -> Any:
        """Totals over time, with a mark at each event.

        Args:
            species: A name, or several; by default the potentials, or else the first ten.
            path: A .png, .svg, .pdf or .jpg file to save it in.
            ax: The matplotlib axes to draw in; by default new ones.

        Returns:
            The matplotlib axes.
        """
        return charts.totals(self, self.chosen(species), path, ax)

    def plot_kymograph(
        self,
        species: str,
        axis: str | None = None,
        *,
        unit: str | None = None,
        path: PathLike | None = None,
        ax: Any = None,
    ) -> Any:
        """Concentration, or a potential or a variable, along an axis, over time.

        Args:
            species: Its name.
            axis: "x", "y" or "z"; by default the longest.
            unit: Such as "nM". By default uM in a volume, and molecules per um^2 on a surface.
            path: A .png, .svg, .pdf or .jpg file to save it in.
            ax: The matplotlib axes to draw in; by default new ones.

        Returns:
            The matplotlib axes.
        """
        return charts.kymograph(self, species, axis, unit, path, ax)

    def plot_convergence(self, *, path: PathLike | None = None, ax: Any = None) -> Any:
        """The gap at each of parareal's joins; or, with ``overlap=0``, its residual and error by iteration.

        Args:
            path: A .png, .svg, .pdf or .jpg file to save it in.
            ax: The matplotlib axes to draw in; by default new ones.

        Returns:
            The matplotlib axes.
        """
        if self.convergence is None:
            raise InputError(f"this result is from {self.method}; only a finished parareal run has a convergence")
        return charts.convergence(self.convergence, self.stats, path, ax)

    def render(
        self, species: str, path: PathLike, time: Any = None, *, cut: str | None = None, unit: str | None = None
    ) -> None:
        """Save a 3-D view of a concentration, a potential or a variable as PNG. Needs no screen.

        Args:
            species: Its name.
            path: The .png file.
            time: The output nearest to it is taken; by default the last.
            cut: "x", "y" or "z", to open the mesh across that axis, and outline its regions there.
            unit: Such as "nM". By default uM in a volume, and molecules per um^2 on a surface.
        """
        rendering.render(self, species, [self.frame_at(time)], as_path(path), cut, unit)

    def animate(self, species: str, path: PathLike, *, cut: str | None = None, unit: str | None = None) -> None:
        """Save the same view over time as a GIF, of at most 200 evenly chosen frames.

        Args:
            species: Its name.
            path: The .gif file.
            cut: "x", "y" or "z", to open the mesh across that axis, and outline its regions there.
            unit: Such as "nM". By default uM in a volume, and molecules per um^2 on a surface.
        """
        frames = np.unique(np.linspace(0, self.frame_at(None), 200).round().astype(int))
        rendering.render(self, species, frames.tolist(), as_path(path), cut, unit)

    def summary(self) -> str:
        """A few lines on what was run, and how it went."""
        return "\n".join(summarise(self))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook.card(self.summary(), (lambda ax: self.plot(ax=ax)) if len(self.times) > 1 else None)

    def chosen(self, species: Any) -> list[str]:
        if isinstance(species, str) and "." in species:
            raise InputError(f"to save the picture, give the file as path={species!r}")
        if species is None:
            return potentials_among(self.units) or [*self.species, *self.variables][:10]
        return [species] if isinstance(species, str) else list(species)
