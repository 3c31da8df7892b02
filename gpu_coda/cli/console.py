"""Messages and progress bars, on standard error."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any

from gpu_coda.common.progress import shown_by

_PLAIN_INTERVAL_S = 20.0


class _Messages(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = f"{'Warning: ' * (record.levelno >= logging.WARNING)}{record.getMessage()}"
        if message not in self._said:  # stages read the same files, and would repeat themselves
            self._said.add(message)
            say(message)


def printable(text: str) -> str:
    """Names from files cannot move the cursor or set colours."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _plain_progress(items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
    """For logs: a line now and then, and none for quick work."""
    said_s = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - said_s > _PLAIN_INTERVAL_S:
            print(f"{label}: {done}{f' of {total}' if total else ''}", file=sys.stderr)
            said_s = time.monotonic()
        yield item


@contextmanager
def reporting() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4)
    open_bars: list[Any] = []

    def bar(items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        if open_bars:  # only the outermost loop is shown
            yield from items
            return
        open_bars.append(bars.add_task(label, total=len(items) if isinstance(items, Sized) else total))
        try:
            with bars:
                for item in items:
                    yield item
                    bars.advance(open_bars[0])
        finally:
            bars.remove_task(open_bars.pop())

    logger = logging.getLogger("gpu_coda")
    handler = _Messages()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with shown_by(bar if bars.console.is_terminal else _plain_progress):
            yield
    finally:
        if open_bars:
            bars.stop()
        logger.removeHandler(handler)
