"""The clocks by which runs are timed."""

import sys
import time

from numba.core import event

_compiling = event.TimingListener()
event.register("numba:compile", _compiling)


def now() -> float:
    """Wall time without the compiling, which happens once on a machine and says nothing of a run."""
    return time.perf_counter() - (_compiling.duration if _compiling.done else 0.0)


def busy() -> float:
    """This thread's time on a core. Windows counts that in ticks of 16 ms, so there it is wall time."""
    return now() if sys.platform == "win32" else time.thread_time()
