"""Progress and timing, both kept on the host between chunks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Advance = Callable[[int], None]


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Advance]:
    """A bar on standard error, drawn only where that is a terminal or a notebook."""
    console = Console(stderr=True)
    visible = console.is_terminal or console.is_jupyter
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


class Stopwatch:
    """Wall time by phase. Time spent in an inner phase is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0, "run": 0.0, "summarise": 0.0}

    @contextmanager
    def phase(self, name: Literal["compile", "run", "summarise"]) -> Iterator[None]:
        start, counted = time.perf_counter(), sum(self.seconds.values())
        yield
        inner = sum(self.seconds.values()) - counted
        self.seconds[name] += time.perf_counter() - start - inner
