"""Progress on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from sdpgym.agent.training import Progress, Watcher

_SECONDS_BETWEEN_LINES = 5


class TerminalDisplay:
    """A live bar on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)

    def notice(self, text: str) -> None:
        """Show one line."""
        self._console.print(text)

    @contextmanager
    def task(self, title: str, seconds: float | None) -> Iterator[Watcher]:
        """Show a piece of work while it lasts, and yield the function that takes its progress.

        Args:
            title: What the work is called.
            seconds: Its limit in time, which is the length of the bar.
        """
        began = shown = time.perf_counter()
        bar = Bar(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        task = bar.add_task(title, total=seconds)

        def watch(progress: Progress) -> None:
            nonlocal shown
            now = time.perf_counter()
            text = f"{title}, iteration {progress.iterations:,}"
            if progress.value is not None:
                text += f", value {progress.value:,.8g}"
                if progress.error is not None:
                    text += f" (the optimum is within {progress.error:.3g} of it)"
            bar.update(task, description=text, completed=min(now - began, 0.99 * (seconds or 0)))
            if bar.disable and now - shown >= _SECONDS_BETWEEN_LINES:
                shown = now
                self.notice(text)

        with redirect_stdout(sys.stderr), nullcontext() if bar.disable else bar:
            yield watch
        self.notice(f"{title}: done after {time.perf_counter() - began:.1f} s in all")
