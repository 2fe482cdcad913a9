"""Ctrl-C and SIGTERM, held back for the moment that it takes to save a checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_DELAY = 0.5  # s


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived."""


class Interruption:
    def __init__(self) -> None:
        self._pending: tuple[KeyboardInterrupt, threading.Timer] | None = None

    def is_pending(self) -> bool:
        return self._pending is not None

    def deliver(self) -> None:
        """Call often, at moments when it is safe to stop."""
        if self._pending:
            (error, reminder), self._pending = self._pending, None
            reminder.cancel()
            raise error

    def _receive(self, number: int, _frame: object) -> None:
        self.deliver()  # asked twice, or reminded because nobody came to look
        reminder = threading.Timer(_LONGEST_DELAY, signal.raise_signal, [number])
        self._pending = Terminated() if number == signal.SIGTERM else KeyboardInterrupt(), reminder
        reminder.start()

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
