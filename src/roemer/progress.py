"""How far long work has come: as a bar at a terminal, or in the log of a job."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINE = re.compile(r"^progress: (\d+)%\n", re.MULTILINE)
_EVERY_S = 2.0


class _JobLog:
    is_open = False
    percent = 0
    written_at = 0.0


def log_progress() -> None:
    """From now on, since this process is a job."""
    _JobLog.is_open = True


def reached(done: float, whole: float) -> None:
    """Tell `status` how far the running job is. It costs nothing to call often."""
    percent, now = int(100 * done / max(whole, 1e-30)), time.monotonic()
    if _JobLog.is_open and percent > _JobLog.percent and now - _JobLog.written_at >= _EVERY_S:
        _JobLog.percent, _JobLog.written_at = percent, now
        print(f"progress: {min(percent, 100)}%", flush=True)


def logged_progress(log: str) -> float | None:
    return int(found[-1]) / 100 if (found := _LINE.findall(log)) else None


def without_progress(log: str) -> str:
    return _LINE.sub("", log)


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar by its argument."""
    from rich.console import Console  # no job needs these
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda amount: bar.advance(task, amount)
