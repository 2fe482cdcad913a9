"""Find out how far a mesh can be trusted."""

import warnings
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

from rdmepar.mesh.discretise.weights import negative_share
from rdmepar.mesh.geometry import Geometry
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region

# A mesh should span between these lengths in um, those of a large protein complex and of a long axon.
_PLAUSIBLE_EXTENT = (1e-2, 1e5)
# A larger relative error in the rate of a slow mode is reported. It is a round number.
_POOR_DIFFUSION = 0.05
# Diffusion is tested on a mesh with a larger `negative_share`. A mesher's usual output has about 0.3.
_ORDINARY_NEGATIVE_SHARE = 0.45
# This cache has the errors of each mesh's slow modes, or None if the mesh needed no test.
_TESTED: WeakKeyDictionary[Mesh, np.ndarray | None] = WeakKeyDictionary()
# This cache has the results of `tensor_error`, by region and tensor.
_TENSORS: WeakKeyDictionary[Geometry, dict[tuple, float]] = WeakKeyDictionary()


def slowest_modes(weights: sp.spmatrix, sizes: np.ndarray, count: int) -> np.ndarray:
    """Return the smallest decay rates above zero, at D = 1, for symmetric `weights` on a connected mesh."""
    from scipy.sparse.linalg import eigsh, lobpcg

    stiffness = sp.csr_matrix(laplacian(weights))
    mass = sp.diags(sizes)
    if len(sizes) <= 300:
        return np.linalg.eigvalsh(stiffness.toarray() / np.sqrt(np.outer(sizes, sizes)))[1 : count + 1]
    shift = stiffness.diagonal().sum() / sizes.sum() / len(sizes) ** 2
    guess = np.random.default_rng(0).normal(size=(len(sizes), count + 1))
    if len(sizes) <= 8000 or weights.nnz < 7 * len(sizes):
        return np.sort(eigsh(stiffness, count + 1, mass, sigma=-shift, v0=guess[:, 0], return_eigenvectors=False))[1:]
    import pyamg

    multigrid = pyamg.smoothed_aggregation_solver(stiffness + shift * mass, smooth=("jacobi", {"weighting": "local"}))
    with warnings.catch_warnings(action="ignore"):  # the rates settle long before the vectors do
        constant = np.ones((len(sizes), 1))
        rates = lobpcg(
            stiffness, guess, B=mass, M=multigrid.aspreconditioner(), Y=constant, tol=1e-30, maxiter=40, largest=False
        )[0]
    return np.sort(rates)[:count]


def diffusion_errors(region: Region, count: int, tensor: np.ndarray | None = None) -> np.ndarray:
    """Return the relative errors of the slowest rates against plain finite elements, in the region's largest part."""
    fitted = region.conductances(tensor)
    fem = region.fem_weights(tensor)
    part = connected_components(fitted, directed=False)[1]
    kept = np.flatnonzero(part == np.bincount(part, region.sizes).argmax())
    ours, theirs = (slowest_modes(w.tocsr()[kept][:, kept], region.sizes[kept], count) for w in (fitted, fem + fem.T))
    return ours / theirs - 1


def tensor_error(region: Region, tensor: np.ndarray) -> float:
    """Return the worst error among the slow modes, which are enough to have one in each direction."""
    known = _TENSORS.setdefault(region.geometry, {})
    key = (region.layer.name, region.mask.tobytes(), tensor.tobytes())
    if key not in known:
        needs_fit = region.layer.simplices.shape[1] > 2
        if needs_fit:
            known[key] = float(max(diffusion_errors(region, 5, tensor), key=abs, default=0.0))
        else:
            known[key] = 0.0
    return known[key]


def _is_curved(mesh: Mesh) -> bool:
    spreads = np.linalg.eigvalsh(np.cov(mesh.points.T))
    return bool(spreads[0] > 1e-6 * spreads[2])


def diagnostics(mesh: Mesh, errors: np.ndarray | None = None) -> list[str]:
    """Return what should be known before a run. The costly test of diffusion is made only on a suspect mesh."""
    found: list[str] = []
    if mesh.dimension == 0:
        return found
    if not _PLAUSIBLE_EXTENT[0] <= np.ptp(mesh.points, axis=0).max() <= _PLAUSIBLE_EXTENT[1]:
        found.append(f"the mesh spans {mesh.extent()}, an absurd size for a cell; check its unit (unit= or --unit)")
    is_closed = not mesh.regions["boundary"] and mesh.geometry.periods is None
    if mesh.dimension == 2 and is_closed and np.all(mesh.geometry.cells.breadth == 1):
        found.append(
            "the mesh is a closed surface with nothing inside, taken as a shell 1 um thick; "
            "for the volume within, use Mesh.from_surface; for a shell, give thickness="
        )
    elif mesh.dimension == 2 and mesh.source and np.all(mesh.geometry.cells.breadth == 1) and _is_curved(mesh):
        found.append(
            "the mesh is a curved surface with a hole or a rim, taken as a sheet 1 um thick; "
            "for the volume within, use Mesh.from_surface; for a sheet, give thickness="
        )
    if errors is None and mesh.dimension > 1:
        if mesh not in _TESTED:
            suspect = negative_share(mesh.points, mesh.whole.fem_weights().tocoo()) > _ORDINARY_NEGATIVE_SHARE
            _TESTED[mesh] = diffusion_errors(mesh.whole, 3) if suspect else None
        errors = _TESTED[mesh]
    if errors is None:
        return found
    worst = max(errors[:3], key=abs, default=0.0)
    if abs(worst) > _POOR_DIFFUSION:
        found.append(
            f"diffusion on this mesh is poor: a slow mode decays {worst:+.0%} off its rate, because of flat cells; "
            "mesh it again with quality optimisation"
        )
    return found


def report(mesh: Mesh) -> tuple[list[str], list[str]]:
    """Return lines that describe the mesh, and the diagnostics that apply to it."""
    kind = {1: "length", 2: "area", 3: "volume"}[mesh.dimension]
    unit = "um" if mesh.dimension == 1 else f"um^{mesh.dimension}"
    smallest, median, largest = np.quantile(mesh.volumes, [0, 0.5, 1])
    errors = diffusion_errors(mesh.whole, 10)
    lines = [
        f"dimension    {mesh.dimension}",
        f"extent       {mesh.extent()}",
        f"{kind:<12} {mesh.measure:.6g} {unit}",
        f"cells        {len(mesh.cells):,}",
        f"components   {mesh.components:,}",
        f"subvolumes   {len(mesh.points):,}, of {smallest:.3g} to {largest:.3g} um^3 (median {median:.3g})",
        f"diffusion    error against finite elements: {errors[0]:+.1%} in the slowest mode, "
        f"{max(errors, key=abs):+.1%} in the worst of the first {len(errors)}",
        *(line.strip() for line in repr(mesh).splitlines()[1:]),
        *(f"repair: {note}" for note in mesh.repairs),
    ]
    return lines, diagnostics(mesh, errors)
