"""What ParaView is shown, in whichever format."""

from collections.abc import Iterator

import numpy as np

from rdmepar.results.data import ResultData


def changing_arrays(result: ResultData, block: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """For a block of frames: each array's name, and its values as (time, subvolume)."""
    for index, name in enumerate(result.recorded):
        yield name, result.typed(name, block[:, index])
        if name in result.homes:
            yield f"{name} concentration", result.per_size(name, block[:, index]).astype(np.float32)
