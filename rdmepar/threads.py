"""The limit on the threads of linear algebra libraries.

They gain nothing at our sizes. They fight other runs for the cores, and their number changes the rounding.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # of Accelerate's BLAS_THREADING
_ACCELERATE_VARIABLE = "VECLIB_MAXIMUM_THREADS"


@functools.lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only after an import, which may have loaded another."""
    return ThreadpoolController()


@functools.cache
def _accelerate() -> Any:
    """Apple's library, which threadpoolctl does not know; or None. It has a switch from macOS 15 on."""
    try:
        library = ctypes.CDLL(_ACCELERATE)
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    if accelerate := _accelerate():
        before = accelerate.BLASGetThreading()
        accelerate.BLASSetThreading(_SINGLE_THREADED)
    try:
        with _libraries(len(sys.modules)).limit(limits=1):
            yield
    finally:
        if accelerate:
            accelerate.BLASSetThreading(before)


@contextmanager
def one_blas_thread_in_children() -> Iterator[None]:
    """For processes started in this block. An older Accelerate can be limited only before it is loaded."""
    is_ours = _ACCELERATE_VARIABLE not in os.environ
    os.environ.setdefault(_ACCELERATE_VARIABLE, "1")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop(_ACCELERATE_VARIABLE, None)
