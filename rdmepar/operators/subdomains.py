"""The mesh is cut into subdomains that threads can work on at once. Their number does not depend on the threads.

An edge between two subdomains belongs to neither, so edges are taken in phases. Each phase sorts the subvolumes into
groups, and takes the remaining edges that have both ends in one group. The groups of the first phase are the
subdomains. Later phases cut in other directions, and the last has a single group for all edges that are left.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.system.network import Network
from rdmepar.system.system import System

# Each phase leaves the next only the edges across its cuts, and three cuts meet in little more than points.
PHASES = 4
# A subdomain has from so many subvolumes to twice as many, but for a tiny or huge mesh. It is a round number.
_FEWEST_SUBVOLUMES = 400
# This gives at most 512 subdomains. It is a round number.
_MOST_HALVINGS = 9
# This rotation turns the axes from one phase to the next, so that later cuts cross the earlier ones.
_ROTATION = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3
# Each phase cuts this much further from the middle, so that its cuts miss the earlier ones. Any small share would do.
_SHIFT_PER_PHASE = 0.03


class Subdomains(NamedTuple):
    permutation: np.ndarray  # the subvolumes, subdomain after subdomain; the kernels number them so
    starts: np.ndarray  # (subdomains + 1,): where each begins in `permutation`
    groups: np.ndarray  # (phases, permuted subvolumes): the group of each subvolume in each phase


def make_subdomains(system: System) -> Subdomains:
    """Cut the mesh by recursive coordinate bisection."""
    subvolume_count = system.shape[0]
    halvings = int(np.clip(np.log2(subvolume_count / _FEWEST_SUBVOLUMES), 0, _MOST_HALVINGS))
    missing_axes = 3 - system.points.shape[1]
    points = np.asfortranarray(np.pad(system.points, [(0, 0), (0, missing_axes)]))
    parts = _bisect(points, np.arange(subvolume_count), halvings, share=0.5)
    permutation = np.concatenate(parts)
    starts = np.cumsum([0] + [len(part) for part in parts])

    phases = PHASES if halvings > 0 else 1
    groups = np.zeros((phases, subvolume_count), np.int64)
    for group, part in enumerate(parts):
        groups[0, part] = group
    _fill_middle_phases(groups, system, points, halvings)
    return Subdomains(permutation=permutation, starts=starts, groups=groups[:, permutation])


def _fill_middle_phases(groups: np.ndarray, system: System, points: np.ndarray, halvings: int) -> None:
    """For each phase but the first and the last, group the ends of the edges that all earlier phases have cut."""
    phases, subvolume_count = groups.shape
    neighbours = sum(table + table.T for table in system.diffusion.tables)
    left, right = sp.triu(neighbours).nonzero()
    for phase in range(1, phases - 1):
        is_cut = groups[phase - 1, left] != groups[phase - 1, right]
        left = left[is_cut]
        right = right[is_cut]
        cut_edges_at = np.bincount(np.concatenate([left, right]), minlength=subvolume_count)
        ends = np.flatnonzero(cut_edges_at)
        points = (_ROTATION @ points.T).T
        # Fewer edges are left in each phase, so it makes fewer groups.
        fewer_halvings = max(halvings - 2 * phase + 1, 1)
        share = 0.5 - _SHIFT_PER_PHASE * phase
        for group, part in enumerate(_bisect(points, ends, fewer_halvings, share)):
            groups[phase, part] = group


def _bisect(points: np.ndarray, members: np.ndarray, halvings: int, share: float) -> list[np.ndarray]:
    """Cut `members` across their longest axis, with `share` of them below the cut, and then cut each side likewise."""
    if halvings == 0 or len(members) < 2:
        return [members]
    coordinates = points.T.take(members, axis=1)
    longest_axis = np.ptp(coordinates, axis=1).argmax()
    members = members[np.argsort(coordinates[longest_axis], kind="stable")]
    cut = int(share * len(members))
    below = _bisect(points, members[:cut], halvings - 1, share)
    above = _bisect(points, members[cut:], halvings - 1, share)
    return below + above


def reordered(network: Network, permutation: np.ndarray) -> Network:
    """Return the network with its subvolumes in the order of the subdomains."""
    fields = network.fields[permutation]
    regional_weights = network.regional_weights[:, permutation].copy()
    return network._replace(fields=fields, regional_weights=regional_weights)
