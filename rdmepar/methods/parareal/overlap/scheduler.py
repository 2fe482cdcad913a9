"""Decide which task runs next. The real run and the replay that projects it both go through here.

The front is the first slice that is not yet accepted. Its start is decided as soon as its head is done. After it,
heads and bodies are run on speculation, as far as there are workers. So is the repeat of a body whose join will be
refused if the slice before it stands: refusals then cost their time side by side, and not in turn.
"""

from typing import Any, NamedTuple

from rdmepar.workers.base import Task, Workers

# Speculation reaches this many slices from the front for each worker. It is a small round number.
_SLICES_AHEAD = 2


class Part(NamedTuple):
    kind: str  # "head"; or "body", which has the tail
    slice: int
    origin: int  # the slice from which its guesses were last renewed; or KNOWN, for a body from the true state
    repeats: int = 0  # of a body: if not 0, it starts from the tail of the slice before, which has one fewer

    def repeat_after(self) -> "Part":
        return Part("body", self.slice + 1, self.origin, self.repeats + 1)

    def __str__(self) -> str:
        return f"the {self.kind} of slice {self.slice}"


# This is the origin of a body that starts from the true state. No slice has this number.
KNOWN = -1


class SlicedProblem:
    """A course is what the scheduler needs of a problem. Tasks run on the workers, and the rest here."""

    def guess(self, n: int) -> Any:
        """Return a guess of the start of slice n, or None if there is none. Guesses are asked for in order."""
        raise NotImplementedError

    def head(self, part: Part, guess: Any) -> Task:
        """Return the task that runs a head from this guess."""
        raise NotImplementedError

    def body(self, part: Part, head: Any) -> Task:
        """Return the task that runs a body from the end of this head or, for None, of the accepted path."""
        raise NotImplementedError

    def repeat(self, part: Part, before: Any) -> Task:
        """Return the task that runs a body from the end of the body `before`, which is not yet accepted."""
        raise NotImplementedError

    def would_refuse(self, n: int, before: Any, head: Any) -> bool:
        """Return True if join n would be refused after this body. The run's result does not depend on this hint."""
        raise NotImplementedError

    def passes(self, n: int, head: Any) -> bool:
        """Return True if this head joins the accepted path at slice n."""
        raise NotImplementedError

    def has_lost_hope(self) -> bool:
        """Return True if speculation is to be given up."""
        raise NotImplementedError

    def renews_guesses(self, n: int) -> bool:
        """Return True if, after join n was refused, the later guesses start from the accepted path."""
        raise NotImplementedError

    def accept(self, n: int, body: Any) -> None:
        """Add this body of slice n to the accepted path."""
        raise NotImplementedError

    def tick(self) -> None:
        """Do any regular work. The scheduler calls this several times a second."""


class Scheduler:
    def __init__(self, course: SlicedProblem, slices: int, front: int = 0) -> None:
        self._course = course
        self._slices = slices
        self.front = front
        self._origin = 0
        self._guessed = max(front, 1)
        self._guesses: dict[int, Any] = {}
        self._launched: set[Part] = set()
        self._done: dict[Part, Any] = {}
        self._awaited = None if front else Part("body", 0, KNOWN)  # the front's body, once its join is decided
        self._repeat = Part("body", front, KNOWN)  # the front's body, should its join be refused
        self._foreseen: dict[Part, bool] = {}  # for a body: whether the join after it would be refused
        self._awaits_renewal = False

    def run(self, workers: Workers) -> None:
        """Run until all slices are accepted, or speculation is given up. `front` then says how far it came."""
        while self.front < self._slices:
            self._course.tick()
            if self._awaited is None and not self._decide():
                return
            if self._awaited in self._done and not self._awaits_renewal:
                self._accept()
                continue
            ahead = 1 if workers.size == 1 else _SLICES_AHEAD * workers.size
            last = min(self.front + ahead, self._slices)
            while workers.has_room and (task := self._next_task(last)):
                self._launched.add(task.tag)  # type: ignore[arg-type]
                workers.submit(task)
            was_busy = self._guess(last)
            for part, result in workers.collect(wait=not was_busy):
                if isinstance(result, BaseException):
                    raise result
                if part in self._launched:
                    self._done[part] = result

    def _decide(self) -> bool:
        """Decide the front's join, if its head is done. Return False to give up."""
        n = self.front
        if self._has_no_guess(n):
            return False
        head = self._done.get(Part("head", n, self._origin))
        if head is not None:
            self._awaits_renewal = not self._course.passes(n, head)
            self._awaited = self._repeat if self._awaits_renewal else Part("body", n, self._origin)
        return not (self._awaits_renewal and self._course.has_lost_hope())

    def _has_no_guess(self, n: int) -> bool:
        """Return True if a guess for slice n was asked for, and there was none."""
        return n in self._guesses and self._guesses[n] is None

    def _accept(self) -> None:
        assert self._awaited
        self._course.accept(self.front, self._done[self._awaited])
        self._guesses.pop(self.front, None)
        repeat = self._awaited.repeat_after()
        self.front += 1
        self._awaited = None
        self._repeat = repeat if repeat in self._launched else Part("body", self.front, KNOWN)
        self._keep_only([part for part in self._launched if part.slice >= self.front])

    def _keep_only(self, parts: list[Part]) -> None:
        self._launched = set(parts)
        self._done = {part: self._done[part] for part in parts if part in self._done}
        self._foreseen = {part: self._foreseen[part] for part in parts if part in self._foreseen}

    def _next_task(self, last: int) -> Task | None:
        """Return the most urgent task before slice `last` that can start, or None if there is none."""
        if self._awaited and self._awaited not in self._launched:
            return self._course.body(self._awaited, self._done.get(self._awaited._replace(kind="head")))
        likely = self._awaited  # the body of the slice before n that is expected to stand
        first = self.front if self._awaited is None else self.front + 1
        for n in range(first, min(last, self._guessed)):
            head = Part("head", n, self._origin)
            body = Part("body", n, self._origin)
            if self._guesses[n] is None or self._awaits_renewal:
                return None
            if head not in self._launched:
                return self._course.head(head, self._guesses[n])
            if likely and self._foresees_refusal(likely, head):
                before = likely
                likely = likely.repeat_after()
                if likely not in self._launched:
                    return self._course.repeat(likely, self._done[before])
            else:
                likely = body
                if head in self._done and body not in self._launched:
                    return self._course.body(body, self._done[head])
        return None

    def _foresees_refusal(self, before: Part, head: Part) -> bool:
        if before not in self._foreseen and before in self._done and head in self._done:
            self._foreseen[before] = self._course.would_refuse(head.slice, self._done[before], self._done[head])
        return self._foreseen.get(before, False)

    def _guess(self, last: int) -> bool:
        """Do one piece of the coarse solver's work, so that no worker waits for all of it.

        After a refusal, that ends with asking whether to renew the guesses. Return False if there is nothing to do.
        """
        n = self._guessed
        needed = min(self.front + 2, self._slices) if self._awaits_renewal else last
        if n < needed and not self._has_no_guess(n - 1):
            self._guesses[n] = self._course.guess(n)
            self._guessed = n + 1
            return True
        if not self._awaits_renewal:
            return False
        self._awaits_renewal = False
        if self.front + 1 < self._slices and self._course.renews_guesses(self.front):
            self._origin = self.front
            self._guessed = self.front + 1
            self._guesses = {}
            self._keep_only([part for part in self._launched if part == self._awaited])
        return True
