"""A scattering problem whose data stay on a cluster's workers.

An iteration moves only images, and the few coordinates of each record that the plain model's terms act on.
"""

import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.backends.protocol import Shells
from gpu_coda.backends.split import SplitShells, backend_on_worker
from gpu_coda.common.arrays import Array
from gpu_coda.linear.misfit import Comparison, Gradient, LocalComparison, Parts, Weighting
from gpu_coda.linear.problem import Item, Result
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.shell_matrix import ShellMatrix, SmoothedShells

_PIECES_AT_ONCE = 3  # each has images of its own under way


class _Portion(NamedTuple):
    """One worker's rows of everything in a comparison."""

    ground: Array
    row_scale: Array
    present: Array
    smooth_windows: float
    weighting: Weighting


class _OnWorker:
    def __init__(self, name: str, shells: Shells, portion: _Portion) -> None:
        namespace = backend_on_worker(name).namespace
        ground = namespace.asarray(portion.ground, np.float32)
        row_scale = namespace.asarray(portion.row_scale, np.float32)
        matrix = ShellMatrix(shells, ground, row_scale, np.empty(0), namespace)
        operator = SmoothedShells(matrix, portion.present, portion.smooth_windows)
        self._comparison = LocalComparison(namespace, operator, portion.weighting)
        self._last: tuple[str, Any] = "", None

    def remembers(self, token: str) -> bool:
        return self._last[0] == token

    def compare(self, token: str, model: Array | None) -> tuple[Parts, Gradient]:
        if not self.remembers(token):
            self._last = (
                token,
                self._comparison.compare(None if model is None else self._comparison.namespace.asarray(model)),
            )
        return self._last[1]


def _parts(name: str, held: _OnWorker, token: str, model: Array) -> Parts:
    return Parts(*map(backend_on_worker(name).to_host, held.compare(token, model)[0]))


def _gradient(name: str, held: _OnWorker, token: str, model: Array | None, weighed: Array) -> Array:
    backend = backend_on_worker(name)
    _, gradient = held.compare(token, model)
    return backend.to_host(gradient(backend.namespace.asarray(weighed)))


def _remembered_gradient(name: str, held: _OnWorker, token: str, weighed: Array) -> Array | None:
    return _gradient(name, held, token, None, weighed) if held.remembers(token) else None


@dataclass(frozen=True)
class _SplitComparison:
    workers: SplitShells
    of_nothing: Parts

    def compare(self, model: Array | None) -> tuple[Parts, Gradient]:
        token = uuid.uuid4().hex
        whole = Parts(*map(np.empty_like, self.of_nothing))
        found = self.workers.on_each(_parts, lambda _: (token, model))
        for share, parts in zip(self.workers.shares, found, strict=True):
            whole.smooth[share.records] = parts.smooth
            whole.rough[share.records] = parts.rough

        def gradient(weighed: Array) -> Array:
            parts = self.workers.on_each(_remembered_gradient, lambda share: (token, weighed[share.records]))
            if any(part is None for part in parts):  # as after a worker's death. Only then is the model sent again
                parts = self.workers.on_each(_gradient, lambda share: (token, model, weighed[share.records]))
            return reduce(np.add, parts)

        return whole, gradient


class SplitProblem(ScatteringProblem):
    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """A product waits for its slowest worker, and for the network. Meanwhile the workers take up another's."""
        first, *rest = items
        pool = ThreadPoolExecutor(_PIECES_AT_ONCE - 1)
        try:
            others = pool.map(work, rest)
            return [work(first), *others]  # only this thread's progress is shown
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # after Ctrl-C, the rest end as the cluster closes

    def comparison(self, root_weights: Array, logarithmic: bool, basis: Array | None = None) -> Comparison:
        whole = super().comparison(root_weights, logarithmic, basis)
        weighting = self.weighting(root_weights, logarithmic, basis)
        operator = self.operator()
        matrix = operator.matrix
        backend = matrix.shells.backend
        shares = []
        for share in matrix.shells.shares:
            rows = share.records
            portion = _Portion(
                matrix.ground,
                matrix.row_scale[rows],
                operator.present[rows],
                operator.smooth_windows,
                weighting.select(rows),
            )
            held = backend.cluster.hold(_OnWorker, backend.worker_backend, share.held, portion, worker=share.worker)
            shares.append(replace(share, held=held))
        return _SplitComparison(replace(matrix.shells, shares=shares), whole.of_nothing)
