"""The times at which a rate is known to jump or to bend. Step control would find them too, but in dozens of steps."""

import bisect
import math

from rdmepar.system.state import State
from rdmepar.system.system import System

INSTANT = 1e-200  # s; the inverse of a shorter step, as to where `t > 0` turns true, may overflow
_MOST_ROWS = 2000  # of a table, for a step to end at each; past that, step control is cheaper


class Switches:
    def __init__(self, system: System, state: State) -> None:
        times = {float(switch.evaluate(state.read)) for switch in system.switches}
        self._times = [*sorted(time for time in times if 0 < time < math.inf), math.inf]
        self._courses = [course for course in system.courses if len(course.times) <= _MOST_ROWS]

    def next_from(self, time: float) -> float:
        """Return the first that is not before this time."""
        switch = self._times[bisect.bisect_left(self._times, time)]
        return min([switch, *(course.next_row(max(time, INSTANT)) for course in self._courses)])
