"""Where a result's values by subvolume are kept."""

from collections.abc import Iterator

import numpy as np


class Fields:
    def blocks(self) -> Iterator[np.ndarray]:
        """Runs of frames, in order, each (time, recorded name, subvolume)."""
        raise NotImplementedError

    def series(self, index: int, frames: slice) -> np.ndarray:
        """(time, subvolume) for one recorded name."""
        return np.concatenate([block[:, index] for block in self.blocks()])[frames]


class ArrayFields(Fields):
    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def blocks(self) -> Iterator[np.ndarray]:
        length = max(1, 2**20 // max(1, self.values[:1].size))
        return (self.values[start : start + length] for start in range(0, len(self.values), length))

    def series(self, index: int, frames: slice) -> np.ndarray:
        return self.values[frames, index]
