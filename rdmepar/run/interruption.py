"""Ctrl-C and SIGTERM, held back for the moment that it takes to save a checkpoint."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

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
            (error, reminder) = self._pending
            self._pending = None
            reminder.cancel()
            raise error

    def _receive(self, number: int, frame: FrameType | None) -> None:
        # An exception in one of the compiler's callbacks is lost, and leaves it broken.
        if not any("llvmlite" in outer.f_code.co_filename for outer, _ in traceback.walk_stack(frame)):
            self.deliver()  # asked twice, or reminded because nobody came to look
        if self._pending:
            self._pending[1].cancel()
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
