"""How a species moves: diffusion that may differ by region, by place or by direction; and drift."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdmepar import units
from rdmepar.errors import InputError, quote, warn
from rdmepar.mesh.discretise import quality
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model import placement
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.scope import Scope, Value
from rdmepar.model.expressions.time_course import column
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Profile, Transport
from rdmepar.units import Dimension

_POOR_TENSOR = 0.03


def diffusion_by_region(mesh: Mesh, scope: Scope, home: Region, given: Any) -> list[Transport]:
    if not isinstance(given, Mapping):
        return [_in_one_region(mesh, scope, home, given)]
    pieces = []
    left = home
    for name, value in given.items():
        piece = home & mesh.region(name)
        if piece.layer is not home.layer or not piece or piece - left:
            raise InputError(f"the regions of diffusion must lie in the species' own and not overlap; {name!r} fails")
        if len(given) > 1 and (mesh.dimension == 0 or not piece.has_whole_cells):
            raise InputError(f"diffusion by region needs regions of whole cells, and {name!r} is a set of subvolumes")
        pieces.append(_in_one_region(mesh, scope, piece, value))
        left -= piece
    if left:
        raise InputError(f"diffusion is not given for {left.measure:.3g} um^{home.dimension}; name every region")
    return pieces


def _in_one_region(mesh: Mesh, scope: Scope, region: Region, given: Any) -> Transport:
    if isinstance(given, list | tuple) or np.ndim(given):
        return _tensor(mesh, scope, region, given)
    value = (
        Value(profile("diffusion", given(mesh.points), len(mesh.points)), None)
        if callable(given)
        else scope.read(given, ["position"])
    )
    formula = placement.non_negative(scope, value, units.DIFFUSIVITY, "diffusion", region)
    if not formula.is_spatial:
        return Transport(region, [formula], scope.constant(formula), None)
    values = np.where(region.sizes > 0, scope.at_vertices(formula), 0)
    return Transport(region, [formula], float(values.max()), values / (values.max() or 1))


def _tensor(mesh: Mesh, scope: Scope, region: Region, given: Any) -> Transport:
    entries = np.array([list(row) if units.is_sequence(row) else row for row in given], object)
    is_flat = not np.ptp(mesh.points[:, 2])
    if entries.shape not in [(3,), (3, 3), *[(2,), (2, 2)] * is_flat] or (mesh.dimension == 0 and len(mesh.points) > 1):
        raise InputError(
            f"a diffusion tensor is (Dxx, Dyy, Dzz) or 3 x 3, on a mesh of cells, not {quote(given)}; "
            "for a value in each subvolume, use add_field"
        )
    formulas = [scope.read(entry).expect(units.DIFFUSIVITY, "the diffusion tensor") for entry in entries.flat]
    values = np.reshape([scope.constant(formula) for formula in formulas], entries.shape)
    stated = np.diag(values) if values.ndim == 1 else values
    is_used = np.ptp(mesh.points, axis=0) > 0 if len(mesh.points) > 1 else np.ones(3, bool)
    tensor = np.diag(np.full(3, np.abs(stated).max()))
    tensor[: len(stated), : len(stated)] = stated
    if not np.isfinite(tensor).all() or not np.allclose(tensor, tensor.T, 1e-9, 0):
        raise InputError(f"the diffusion tensor {quote(given)} must be symmetric and finite")
    used = np.ix_(is_used, is_used)
    speeds = np.linalg.eigvalsh(tensor[used])
    least = np.linalg.eigvalsh(tensor)[0]
    if not speeds[0] > 1e-12 * speeds[-1] or least < -1e-12 * speeds[-1]:
        raise InputError(
            f"the diffusion tensor is not positive: it has the eigenvalue {least:g}; all must be above zero"
        )
    shape = np.eye(3)
    shape[used] = tensor[used] / speeds[-1]
    if speeds[0] == speeds[-1] or len(mesh.points) == 1:
        return Transport(region, formulas, float(speeds[-1]), None)
    if abs(error := quality.tensor_error(region, shape)) > _POOR_TENSOR:
        warn(
            f"no jump rates on this mesh give the diffusion tensor well: a slow mode decays {error:+.0%} off its rate; "
            "use a finer mesh, or one that is stretched along the fast direction"
        )
    return Transport(region, formulas, float(speeds[-1]), shape)


def velocity_of(mesh: Mesh, scope: Scope, home: Region, given: Any) -> tuple[np.ndarray, list[Node]]:
    """In each subvolume; and the formulas that it came from."""
    if mesh.dimension == 0 and len(mesh.points) > 1:
        raise InputError("a velocity needs a mesh of cells; between compartments, use reactions")
    formulas: list[Node] = []
    if callable(given):
        values = given(mesh.points, 3)
    else:
        parts = list(given) if units.is_sequence(given) else [given]
        if not 1 + (mesh.dimension > 1) <= len(parts) <= 3 or np.ptp(mesh.points, axis=0)[len(parts) :].any():
            raise InputError(f"velocity needs three values, along x, y and z, not {quote(given)}")
        formulas = [scope.read(part, ["position"]).expect(Dimension(1, -1), "velocity") for part in parts]
        values = np.column_stack([scope.at_vertices(formula) for formula in [*formulas, *[tree.number(0)] * 2][:3]])
    if values.dtype.kind not in "fiub" or not np.isfinite(values[home.vertices]).all():
        raise InputError("velocity must be a finite number of um/s everywhere; it has NaN, or no number, somewhere")
    return np.where(home.sizes[:, None] > 0, values, 0.0), formulas


def profile(name: str, values: Any, subvolumes: int) -> Node:
    if not units.is_sequence(values) or len(values) != subvolumes:
        raise InputError(f"it needs one value for each of the {subvolumes:,} subvolumes, not {quote(values)}")
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"it is {'NaN' if np.isnan(values[bad[0]]) else 'infinite'} in subvolume {bad[0]}; give a number there"
        )
    numbers, dimension = column(values, "the field")
    return Node("profile", value=Profile(name, numbers), dimension=dimension)
