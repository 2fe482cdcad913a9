"""A progress bar for a terminal or a notebook. It appears only once the work has taken a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Progress = Callable[[str, float], None]  # what is being done, and the share of it that is
_DELAY, _REDRAW = 2.0, 0.2  # s
_WIDTH = 30


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _terminal_bar() -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import Progress as Bar

    # No thread of its own draws the bar, as workers are forked while it is up.
    with Bar(console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("", total=1)
        yield lambda activity, share: bar.update(task, description=activity, completed=share, refresh=True)


@contextmanager
def _notebook_bar() -> Iterator[Progress]:
    """Plain text that is updated in place, which needs no widgets."""
    display = sys.modules["IPython"].display.display
    handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(activity: str, share: float) -> None:
        handle.update({"text/plain": f"{'█' * int(_WIDTH * share):░<{_WIDTH}} {share:.0%} {activity}"}, raw=True)

    try:
        yield show
    finally:
        handle.update({"text/plain": ""}, raw=True)


@contextmanager
def shown(progress: Any, delay: float = _DELAY) -> Iterator[Progress | None]:
    """The user's own function; nothing, for False; or for None, a bar if anyone can see it."""
    is_notebook = _in_notebook()
    if progress not in (None, True) or not (is_notebook or (sys.stderr and sys.stderr.isatty())):
        yield progress if callable(progress) else None
        return
    with ExitStack() as stack:
        due, bar = time.monotonic() + delay, None

        def show(activity: str, share: float) -> None:
            nonlocal due, bar
            if time.monotonic() >= due:
                bar = bar or stack.enter_context(_notebook_bar() if is_notebook else _terminal_bar())
                due = time.monotonic() + _REDRAW
                bar(activity, share)

        yield show
