"""Flat pictures, by matplotlib."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rdmepar.errors import InputError, require, unknown
from rdmepar.files import PathLike, as_path, replacing
from rdmepar.results.data import Home, ResultData
from rdmepar.results.plots.slabs import slabs_across

_FEWEST_FOR_A_BAND = 10  # runs
_LARGEST_GAP = 3
_MOST_FULL_MARKS = 25
_SMALL_LETTERS_PER_INCH = 17


class Shown(NamedTuple):
    """A name as a map shows it: a species by its concentration, a current by area, and a variable as it is."""

    home: Home
    factors: np.ndarray  # on its values in each subvolume
    label: str


def shown(result: ResultData, name: str, unit: str | None) -> Shown:
    """Volumes default to uM."""
    if name not in result.variables and name not in result.currents:
        home = result.home(name)
        chosen = unit or ("uM" if home.region.dimension == 3 else None)
        label = (chosen or f"molecules/um^{home.region.dimension}").replace("uM", "µM").replace("um^2", "µm²")
        return Shown(home, result.per_size(name, np.ones(len(home.sizes)), chosen), label)
    if unit not in (None, result.units.get(name)):
        raise InputError(f"unit is for concentrations; leave it out for {name}")
    if name in result.variables:
        home = Home(result.variables[name], 1.0)
        return Shown(home, np.ones(len(home.sizes)), result.units.get(name, ""))
    home = Home(result.currents[name], 1.0)
    return Shown(home, 1 / np.where(home.sizes > 0, home.sizes, np.inf), "pA/µm²")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _axis_label(names: list[str], units: Mapping[str, str]) -> str:
    """`units` has all names that are not molecules."""
    return "; ".join(dict.fromkeys(units.get(name, "molecules") or "value" for name in names))


def axis_index(axis: str) -> int:
    if axis not in ("x", "y", "z"):
        raise unknown("axis", axis, "xyz")
    return "xyz".index(axis)


def _axes(ax: Any, path: PathLike | None) -> Any:
    if ax is not None:
        return ax
    # A figure that only goes to a file stays out of pyplot, which would keep it alive.
    new_figure = require("matplotlib.figure", "viz").Figure if path else require("matplotlib.pyplot", "viz").figure
    return new_figure(figsize=(6.4, 4), layout="constrained").add_subplot()


def _finish(ax: Any, path: PathLike | None) -> Any:
    if path is not None:
        file = as_path(path)
        if file.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
            raise InputError(f"{file}: a picture's name must end in .png, .svg, .pdf or .jpg")
        with replacing(file) as temporary:
            ax.figure.savefig(temporary, dpi=130)
    return ax


def _mark(ax: Any, events: list[float], times: np.ndarray, colour: str = "0.4") -> dict[str, Any]:
    """Gives the entry for a legend, if any event is in view. Many are short ticks, so as not to hide the curves."""
    shown = [time for time in events if len(times) and times[0] <= time <= times[-1]]
    if not shown:
        return {}
    foot, style = (0, ":") if len(shown) <= _MOST_FULL_MARKS else (0.96, "-")
    return {"event": ax.vlines(shown, foot, 1, colour, style, lw=1, transform=ax.get_xaxis_transform())}


def _style(times: np.ndarray) -> str:
    """A line through one point would not show."""
    return "-" if len(times) > 1 else "o"


def totals(result: ResultData, names: list[str], path: PathLike | None, ax: Any) -> Any:
    ax = _axes(ax, path)
    lines = [ax.plot(result.times, result.total(name), _style(result.times))[0] for name in names]
    marks = _mark(ax, result.event_times + result.trigger_times, result.times)
    ax.legend([*lines, *marks.values()], [*names, *marks])
    ax.set(xlabel="time (s)", ylabel=_axis_label(names, result.units))
    return _finish(ax, path)


def ensemble_totals(
    times: np.ndarray,
    runs: dict[str, dict[str, np.ndarray]],
    units: Mapping[str, str],
    events: list[float],
    path: PathLike | None,
    ax: Any,
) -> Any:
    """`runs[species][case]` is (run, time). A species has one hue, and its cases go from light to dark."""
    ax, lines, labels = _axes(ax, path), [], []
    for hue, (species, cases) in enumerate(runs.items()):
        for shade, (case, values) in zip(_shades(hue, len(cases)), cases.items(), strict=True):
            lines += ax.plot(times, values.mean(axis=0), _style(times), color=shade)
            labels.append(f"{species}, {case}" if case else species)
            if len(values) >= _FEWEST_FOR_A_BAND:
                ax.fill_between(times, *np.quantile(values, [0.05, 0.95], axis=0), color=shade, alpha=0.25, lw=0)
                ax.set_title(f"mean of {len(values):,} runs, and the band from 5% to 95%", fontsize="medium")
            elif len(values) > 1:
                ax.plot(times, values.T, _style(times), color=shade, alpha=0.35, lw=0.6)
                ax.set_title(f"{len(values)} runs, and their mean", fontsize="medium")
    marks = _mark(ax, events, times)
    lines, labels = [*lines, *marks.values()], [*labels, *marks]
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"} if len(labels) > 4 else {}
    title = "values in µm, s and molecules" if any("=" in label for label in labels) else None
    ax.legend(lines, labels, title=title, title_fontsize="small", ncols=-(-len(labels) // 18), **beside)
    ax.set(xlabel="time (s)", ylabel=_axis_label(list(runs), units))
    return _finish(ax, path)


def _shades(hue: int, count: int) -> list[np.ndarray]:
    colour = np.array(require("matplotlib.colors", "viz").to_rgb(f"C{hue}"))
    steps = np.linspace(-0.5, 0.5, count) if count > 1 else [0.0]
    return [colour + abs(step) * ((step < 0) - colour) for step in steps]


def kymograph(
    result: ResultData, species: str, axis: str | None, unit: str | None, path: PathLike | None, ax: Any
) -> Any:
    extent = np.ptp(result.mesh.points, axis=0)
    along = int(extent.argmax()) if axis is None else axis_index(axis)
    if extent[along] == 0:
        raise InputError("the mesh has no extent along that axis; choose another, or plot the totals")
    sides = [side for side in result.sides_of(species) if side in result.recorded] or [species]
    views = {side: shown(result, side, unit) for side in sides}
    centres, sizes = slabs_across([view.home for view in views.values()], along)
    amounts = sum((result[side] * views[side].factors) @ own for side, own in zip(sides, sizes, strict=True))
    slab_sizes = sum(np.ones(one.shape[0]) @ one for one in sizes)
    profile = amounts / np.where(slab_sizes > 0, slab_sizes, np.nan)  # a gap between two cells stays blank
    ax, times = _axes(ax, path), result.times
    if len(times) == 1:  # a column needs a width
        ax.set_xticks(times)
        times, profile = times + np.array([-0.5, 0.5]), profile[[0, 0]]
    image = ax.pcolormesh(times, centres, profile.T, shading="nearest", cmap="magma", rasterized=True)
    _mark(ax, result.event_times + result.trigger_times, result.times, "white")
    ax.figure.colorbar(image, ax=ax, label=with_unit(species, views[sides[0]].label))
    ax.set(xlabel="time (s)", ylabel=f"{'xyz'[along]} (µm)")
    return _finish(ax, path)


def convergence(history: Any, stats: dict[str, Any], path: PathLike | None, ax: Any) -> Any:
    ax = _axes(ax, path)
    (_joins if history.overlap or history.reason else _iterations)(history, ax)
    notes = [*history.progress(stats), *history.speed(stats)]
    letters = int(_SMALL_LETTERS_PER_INCH * ax.get_position().width * ax.figure.get_figwidth())
    ax.set_title("\n".join(textwrap.fill(note, max(letters, 30)) for note in notes), fontsize="small")
    return _finish(ax, path)


def _joins(history: Any, ax: Any) -> None:
    gaps, passed = np.minimum(history.gaps, _LARGEST_GAP), np.array(history.passed, bool)
    times = history.boundaries[1 : len(gaps) + 1] + history.overlap
    ax.plot(times[passed], gaps[passed], "o", label="passed")
    ax.plot(times[~passed], gaps[~passed], "x", color="C3", label=f"refused (drawn at {_LARGEST_GAP} if above)")
    ax.set(
        xlabel="time of the join (s)", ylabel="worst gap over a slice's noise", xlim=(0, history.boundaries[-1] or 1)
    )
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")


def _iterations(history: Any, ax: Any) -> None:
    iterations = np.arange(1, history.iterations + 1)
    if history.errors is not None:
        ax.plot([0, *iterations], history.errors, "o-", label="error")
    ax.plot(iterations, history.residuals, "s--", label="residual")
    ax.plot(iterations, history.mismatches, "^:", label="mismatch")
    positive = [value for value in (*history.residuals, *history.mismatches, *(history.errors or [])) if value > 0]
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(positive, default=1))), linscale=0.4)  # shows 0 too
    ax.set(xlabel="iteration", ylabel="relative size")
    ax.set_ylim(bottom=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(fontsize="small")
