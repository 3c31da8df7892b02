"""Work on dask.distributed. Dask schedules it, and runs again whatever a dead worker held."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

from gpu_coda import __version__
from gpu_coda.common.errors import InputError
from gpu_coda.common.threads import in_order, one_blas_thread, thread_count

_CONNECT_S, _FIRST_WORKER_S = 10, 600

_DASK_SETTINGS = {
    "distributed.worker.multiprocessing-method": "spawn",  # CUDA does not survive a fork
    "distributed.admin.large-graph-warning-threshold": "1TB",
    # Dask watches itself many times a second, for a dashboard that is not shown, on cores that the kernels need.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    # With Dask's value, every image's memory goes back to the system, to be cleared again for the next product.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}

_log = logging.getLogger(__name__)


class Held:
    """Something that a worker builds and keeps, such as arrays on its GPU.

    Only the recipe is ever sent, so another worker can take over by building it again.
    """

    def __init__(self, build: Callable[..., Any], *arguments: Any) -> None:
        self._recipe = build, *arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, self._recipe

    @cached_property
    def value(self) -> Any:
        return _call(*self._recipe)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*(one.value if isinstance(one, Held) else one for one in arguments))


class _Sealed:
    """Dask looks inside lists and tuples for tasks and keys; not inside this."""

    def __init__(self, *content: Any) -> None:
        self.content = content


def _unsealed(function: Callable[..., Any], sealed: _Sealed, *held: Held) -> Any:
    places, *arguments = sealed.content
    for place, one in zip(places, held, strict=True):
        arguments[place] = one
    return function(*arguments)


def _version() -> str:
    from gpu_coda import __version__ as version

    return version


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.workers: list[str] = sorted(client.nthreads())

    def _submit(self, function: Callable[..., Any], arguments: Sequence[Any], worker: int | None) -> Any:
        from distributed import Future

        places = [place for place, one in enumerate(arguments) if isinstance(one, Future)]
        sealed = _Sealed(places, *(None if isinstance(one, Future) else one for one in arguments))
        where = {} if worker is None else {"workers": [self.workers[worker]], "allow_other_workers": True}
        return self._client.submit(
            _unsealed, function, sealed, *(arguments[place] for place in places), pure=False, **where
        )

    def hold(self, build: Callable[..., Any], *arguments: Any, worker: int | None = None) -> Any:
        """A handle that stands for build(*arguments) in later calls. Arguments may be handles too."""
        return self._submit(Held, (build, *arguments), worker)

    def start(self, function: Callable[..., Any], *arguments: Any, worker: int | None = None) -> Any:
        """A future of function(*arguments)."""
        return self._submit(_call, (function, *arguments), worker)

    def map(self, function: Callable[..., Any], items: Iterable[Any], *leading: Any) -> Iterator[Any]:
        """function(*leading, item) for each item, in order, with few under way at a time."""
        start = partial(self.start, function, *leading)
        # Dask drops a task once its future is let go, and a client that has closed cannot cancel.
        return in_order(start, items, most_pending=3 * len(self.workers), cancel=False)

    def as_completed(self, futures: Iterable[Any]) -> Iterator[Any]:
        from distributed import as_completed

        return as_completed(futures, loop=self._client.loop)


def local_worker_number() -> int:
    """From 0 in a cluster that `--workers` started. 0 elsewhere: dask-cuda shows each worker its own GPU first."""
    from distributed import get_worker

    return int(get_worker().name) if "GPU_CODA_LOCAL_WORKER" in os.environ else 0


@contextmanager
def open_cluster(workers: int | None, scheduler: str | None, stealing: bool = False) -> Iterator[Cluster | None]:
    """A local cluster on loopback, or an existing one. With neither there is none, and Dask is not needed.

    With `stealing`, an idle local worker takes over another's queue. That suits whole cases, but in a split
    inversion it would build a second share on its device.
    """
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("give either --workers, with 1 or more, or --scheduler")
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError("--workers and --scheduler need Dask; install gpu-coda's extra 'dask'") from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS | {"distributed.scheduler.work-stealing": stealing}))
        address: Any = scheduler
        if workers is not None:
            environment = {"GPU_CODA_LOCAL_WORKER": "1", "NUMBA_NUM_THREADS": str(max(thread_count() // workers, 1))}
            quiet = {
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
                "silence_logs": logging.CRITICAL,
                # Ctrl-C reaches the workers too, and each would print a traceback. The command closes them.
                "preload": "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)",
            }
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers, threads_per_worker=1, host="127.0.0.1", memory_limit=0, env=environment, **quiet
                )
            )
        try:
            # Results skip the scheduler only on loopback: other workers may be behind a firewall.
            options = {"set_as_default": False, "direct_to_workers": workers is not None}
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_S, **options))
            if not client.nthreads():
                _log.info("Waiting for a worker to join %s.", scheduler)
            client.wait_for_workers(workers or 1, timeout=_FIRST_WORKER_S)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: no scheduler with workers answers there ({error})") from None
        try:
            versions = set(client.run(_version).values())
        except Exception:
            versions = {"none"}
        if versions != {__version__}:
            raise InputError(
                f"--scheduler {scheduler}: its workers need gpu-coda {__version__}, and have {', '.join(versions)}"
            )
        yield Cluster(client)
