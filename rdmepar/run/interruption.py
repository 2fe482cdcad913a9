"""Ctrl-C and SIGTERM, held back for the moment that it takes to save a checkpoint."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_DELAY = 0.5  # s


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived."""


class Interruption:
    def __init__(self) -> None:
        self._pending: KeyboardInterrupt | None = None
        self._polled_at, self._pause = -math.inf, math.inf

    def is_pending(self) -> bool:
        return self._pending is not None

    def deliver(self) -> None:
        """Call often, at moments when it is safe to stop."""
        now = time.monotonic()
        self._polled_at, self._pause = now, now - self._polled_at
        if error := self._pending:
            self._pending, self._pause = None, math.inf
            raise error

    def _receive(self, number: int, _frame: object) -> None:
        error = Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        if self._pending or max(self._pause, time.monotonic() - self._polled_at) > _LONGEST_DELAY:
            self._pending = None
            raise error  # asked twice, or nobody is about to look
        self._pending = error

    @contextmanager
    def catching(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if is_main and signal.getsignal(n) != signal.SIG_IGN]
        before = [signal.signal(number, self._receive) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)
        self.deliver()
