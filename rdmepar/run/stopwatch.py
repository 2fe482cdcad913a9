"""Wall time without the compiling, which happens once on a machine and says nothing of a run."""

import time

from numba.core import event

_compiling = event.TimingListener()
event.register("numba:compile", _compiling)


def now() -> float:
    return time.perf_counter() - (_compiling.duration if _compiling.done else 0.0)
