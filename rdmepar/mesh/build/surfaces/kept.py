"""Keep the mesher's output on disk, under a digest of its input.

fTetWild seeds itself anew in every run, and has no option against that. With its output kept, the same surface and
options give the same mesh, and so a seed repeats a run.
"""

import hashlib
import threading
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from rdmepar.errors import InputError, SimulationError, warn
from rdmepar.files import replacing
from rdmepar.kernels.jit import cache_folder

Tetrahedra = tuple[np.ndarray, np.ndarray]  # points and cells
# The lock on the file keeps out other processes. This one keeps out the other threads of this process.
_ONE_THREAD = threading.Lock()


def kept(inputs: list[np.ndarray], make: Callable[[], Tetrahedra]) -> Tetrahedra:
    """Return what `make` gave the first time that it was called for these inputs."""
    digest = hashlib.sha256(b"".join(str(part.shape).encode() + part.astype("<f8").tobytes() for part in inputs))
    path = cache_folder() / "meshes" / f"{digest.hexdigest()[:32]}.npz"
    with _ONE_THREAD, _one_process(path):
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            stored = np.load(file)
            return stored["points"], stored["cells"]
        points, cells = make()
        try:
            with replacing(path) as temporary, temporary.open("wb") as file:
                np.savez_compressed(file, points=points, cells=cells)
        except (InputError, SimulationError):
            warn(
                f"the mesh cannot be kept in {path.parent}, so the next one from this surface will differ; save it, or "
                "set RDMEPAR_CACHE to a folder that can be written"
            )
        return points, cells


@contextmanager
def _one_process(path: Path) -> Iterator[None]:
    """Jobs that start together must not each make a mesh of their own."""
    from fasteners import InterProcessLock

    lock = InterProcessLock(path.with_suffix(".lock"))
    with suppress(OSError, threading.ThreadError):  # a folder that cannot be written, or a file system without locks
        lock.acquire()
    try:
        yield
    finally:
        if lock.acquired:
            lock.release()
