"""Arrays for tables that are read at random."""

import mmap
from contextlib import suppress

import numpy as np

_CACHE_LINE = 64
_HUGE_PAGE = 2**21


def aligned(count: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line. Large ones lie on huge pages, which saves most page-table walks."""
    size = count * dtype.itemsize
    if size > _HUGE_PAGE // 8 and hasattr(mmap, "MADV_HUGEPAGE"):
        pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(OSError):  # a kernel without them
            pages.madvise(mmap.MADV_HUGEPAGE)
        spare = np.frombuffer(pages, np.uint8)
        boundary = _HUGE_PAGE
    else:
        spare = np.zeros(size + _CACHE_LINE, np.uint8)
        boundary = _CACHE_LINE
    start = -spare.ctypes.data % boundary
    return spare[start : start + size].view(dtype)
