"""Progress on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from sglmm.progress import listening


@contextmanager
def progress_shown(first: str, plain: bool = False) -> Iterator[None]:
    """A live bar on a terminal. Elsewhere nothing, or with `plain` a line for each new task."""
    console = Console(stderr=True, force_terminal=sys.stderr.isatty())
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        row, current = bar.add_task(first, total=None), ""

        def show(task: str, done: int, total: int | None) -> None:
            nonlocal row, current
            if task != current:
                bar.remove_task(row)
                row, current = bar.add_task(task, total=total), task
                if plain and not console.is_terminal:
                    console.print(f"{task} ...", markup=False, highlight=False)
            bar.update(row, completed=done)

        show(first, 0, None)
        with listening(show):
            yield
