"""Progress of long work: a bar on standard error, or calls to a function."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from rich.progress import Progress as RichProgress

Progress: TypeAlias = bool | Callable[[int, int], None] | None
"""True for a bar, or a function of `(done, total)`, which may raise to stop the work."""

QUIET_SECONDS = 0.5


@contextmanager
def tracking(progress: Progress, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call, from any thread, with each amount of work done."""
    report = _Bar(label) if progress is True else progress
    lock, done = threading.Lock(), 0

    def advance(amount: int) -> None:
        nonlocal done
        if report:
            with lock:
                done = min(done + amount, total)
                report(done, total)

    try:
        yield advance
    finally:
        if isinstance(report, _Bar):
            report.close()


class _Bar:
    """Shows only once the work has proved long. Off a terminal it prints a line now and then."""

    def __init__(self, label: str) -> None:
        self.label, self.shown = label, time.monotonic()
        self.bar: RichProgress | None = None

    def __call__(self, done: int, total: int) -> None:
        waited = time.monotonic() - self.shown
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=done)
        elif done < total and sys.stderr.isatty() and waited > QUIET_SECONDS:
            from rich.console import Console
            from rich.progress import Progress as RichProgress

            self.bar = RichProgress(console=Console(stderr=True), transient=True)
            self.bar.add_task(self.label, total=total, completed=done)
            self.bar.start()
        elif done < total and waited > 10 * QUIET_SECONDS:
            self.shown = time.monotonic()
            print(
                f"{self.label}: {done / total:.0%}" if done else f"{self.label}...", file=sys.stderr
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
