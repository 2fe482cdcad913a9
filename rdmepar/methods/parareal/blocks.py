"""Space, halved again and again."""

import math

import numpy as np
import scipy.sparse as sp

_HALVINGS = 4


def halvings(points: np.ndarray) -> list[sp.csr_matrix]:
    """For 1, 2, 4 and more blocks: the matrix that sums the subvolumes of each."""
    levels = [[np.arange(len(points))]]
    for _ in range(min(_HALVINGS, int(math.log2(len(points))))):
        ordered = [
            part[np.argsort(points[part, np.ptp(points[part], axis=0).argmax()], kind="stable")] for part in levels[-1]
        ]
        levels.append([half for part in ordered for half in np.array_split(part, 2)])
    return [
        sp.csr_matrix((np.ones(len(points)), np.concatenate(parts), np.cumsum([0, *map(len, parts)])))
        for parts in levels
    ]
