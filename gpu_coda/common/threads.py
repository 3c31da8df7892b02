"""Threads for work that releases the GIL, and processes for work that holds it."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_PROCESSES_S = 6.0  # each takes a second or two to import its libraries
_ONE_THREAD = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def thread_count() -> int:
    """NUMBA_NUM_THREADS if it is set, else the cores that this process may use."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  its BLAS and NumPy's must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and after each product BLAS's threads spin on the cores that the kernels need."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Results in the items' order, with few held at a time so that memory stays flat."""
    threads = thread_count()
    # A pool that outlived the call would hang in a forked child.
    yield from map(work, items) if threads == 1 else _in_pool(ThreadPoolExecutor(threads), work, items)


def in_processes(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Likewise, but in this process unless the items so far show that the rest would take long."""
    times_s = []
    for done, item in enumerate(items, 1):
        started_s = time.perf_counter()
        result = work(item)
        times_s.append(time.perf_counter() - started_s)
        yield result
        # The first item also pays for imports.
        if done > 1 and thread_count() > 1 and sum(times_s[1:]) / (done - 1) * (len(items) - done) > _WORTH_PROCESSES_S:
            pool = process_pool(min(thread_count(), len(items) - done), timeout=20)
            yield from _in_pool(pool, work, items[done:])
            return


def process_pool(processes: int, **options: Any) -> Any:
    """Of one thread each. Unlike the standard pool, it neither forks our threads nor runs the user's script again."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(processes, env=_ONE_THREAD, **options)


def _in_pool(pool: Executor, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    try:
        yield from in_order(lambda item: pool.submit(work, item), items, most_pending=8 * thread_count(), cancel=True)
    finally:
        pool.shutdown()


def in_order(
    start: Callable[[Item], Future[Result]], items: Iterable[Item], *, most_pending: int, cancel: bool
) -> Iterator[Result]:
    """The loop that feeds any kind of worker: threads, processes or a cluster.

    Parameters
    ----------
    start
        Hands one item to a worker, and returns its future.
    items
        Taken only as results are used, so that memory stays flat.
    most_pending
        How many items may be under way beside the one that is awaited.
    cancel
        Whether to cancel what is pending when the caller stops early.

    Yields
    ------
    Each item's result, in the items' order.
    """
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(start(item))
            if len(pending) > most_pending:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if cancel:
            for future in pending:
                future.cancel()
