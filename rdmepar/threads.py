"""The limit on the threads of linear algebra libraries.

They gain nothing at our sizes. They fight other runs for the cores, and their number changes the rounding.
"""

import functools
import sys
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only after an import, which may have loaded another."""
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """For a `with` block."""
    return _libraries(len(sys.modules)).limit(limits=1)
