"""Spare cores for work that holds the GIL, such as drawing and compiling, while this process does something else.

It only ever saves time: whatever no spare process has begun, or one has failed at, is done here when it is wanted.
"""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from gpu_coda.common.threads import process_pool, thread_count

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

_MOST_PROCESSES = 3  # each holds its own 200 MB of libraries
_NICENESS = 8  # spare work waits for the times when the parent leaves a core idle

_open: ContextVar["Background | None"] = ContextVar("background", default=None)


class Background:
    def __init__(self, processes: int) -> None:
        self.processes = processes
        self._started: dict[Hashable, Future[Any]] = {}
        self._pool = None
        if processes:
            with suppress(OSError, NotImplementedError):  # some systems have no shared semaphores
                self._pool = process_pool(processes, initializer=_settle, initargs=(os.getpid(),))
        # The pool would take work before it has a free process, and then not give it back. So threads feed it.
        self._feeders = ThreadPoolExecutor(max(processes, 1))

    def start(self, key: Hashable, work: Callable[[], Any]) -> None:
        """Queue the work, unless some with this key is queued already."""
        if (pool := self._pool) and key not in self._started:
            self._started[key] = self._feeders.submit(lambda: pool.submit(work).result())

    def finish(self, works: Mapping[Key, Callable[[], Result]]) -> Iterator[tuple[Key, Result]]:
        """Each key with its result, in any order. A key that was started before keeps its earlier work."""
        for key, work in works.items():
            self.start(key, work)
        queued: list[Any] = [key for key in self._started if key in works]
        futures = {key: self._started.pop(key) for key in queued}
        elsewhere = []
        for key in reversed(queued or list(works)):  # the spare processes take from the other end
            if not queued or futures[key].cancel():
                yield key, works[key]()
            else:
                elsewhere.append(key)
        for key in elsewhere:
            yield key, works[key]() if futures[key].exception() else futures[key].result()

    def close(self) -> None:
        self._feeders.shutdown(wait=False, cancel_futures=True)
        if self._pool:
            self._pool.shutdown(kill_workers=True)


@contextmanager
def in_background() -> Iterator[Background]:
    """The one that is already open, or a new one. Nothing of a new one outlives the block."""
    if opened := _open.get():
        yield opened
        return
    background = Background(min(thread_count() - 1, _MOST_PROCESSES))
    token = _open.set(background)
    try:
        yield background
    finally:
        _open.reset(token)
        background.close()


def _settle(parent_id: int) -> None:
    """In a spare process: leave Ctrl-C to the parent, and end if the parent is killed."""
    import psutil

    def watch() -> None:
        while (parent := psutil.Process().parent()) and parent.pid == parent_id:
            time.sleep(0.5)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    collect_seldom()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


def collect_seldom() -> None:
    """In a process of our own. Imports, compilation and figures make very many small objects."""
    gc.set_threshold(100_000)
