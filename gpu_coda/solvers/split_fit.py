"""A scattering problem whose data stay on a cluster's workers, so that an iteration moves only images."""

import uuid
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.backends.protocol import Shells
from gpu_coda.backends.split import SplitShells, backend_on_worker
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.operators.shell_matrix import ShellMatrix, SmoothedShells
from gpu_coda.solvers.nuisance import Whitening
from gpu_coda.solvers.problem import Fit, LocalFit, inner
from gpu_coda.solvers.scattering import ScatteringProblem


class _Portion(NamedTuple):
    """One worker's rows of everything in a fit."""

    ground: Array
    row_scale: Array
    present: Array
    smooth_windows: float
    root_weights: Array
    lines: bool
    directions: Array | None
    target: Array
    logarithmic: bool


class _WorkerFit:
    def __init__(self, name: str, shells: Shells, portion: _Portion) -> None:
        namespace = backend_on_worker(name).namespace
        ground = namespace.asarray(portion.ground, np.float32)
        row_scale = namespace.asarray(portion.row_scale, np.float32)
        target = namespace.asarray(portion.target, np.float32)
        matrix = ShellMatrix(shells, ground, row_scale, np.empty(0), namespace)
        operator = SmoothedShells(matrix, portion.present, portion.smooth_windows)
        whiten = Whitening(namespace, portion.root_weights, portion.lines)
        self.fit = LocalFit(namespace, operator, whiten, target, portion.logarithmic)
        self.directions = None if portion.directions is None else namespace.asarray(portion.directions)
        self._last: tuple[str, Any] = "", None

    def residual(self, token: str, model: Array) -> tuple[DeviceArray, DeviceArray]:
        if self._last[0] != token:
            self._last = token, self.fit.residual(self.fit.namespace.asarray(model))
        return self._last[1]


def _size(name: str, part: _WorkerFit, token: str, model: Array) -> tuple[float, Array]:
    """This worker's squared residual, and its part of the residual's projection on the shared terms."""
    backend = backend_on_worker(name)
    residual, _ = part.residual(token, model)
    projection = np.zeros(0) if part.directions is None else backend.to_host(part.directions @ residual.ravel())
    return inner(residual, residual), projection


def _gradient(name: str, part: _WorkerFit, token: str, model: Array, projection: Array | None) -> tuple[float, Array]:
    backend = backend_on_worker(name)
    residual, ratio = part.residual(token, model)
    if projection is not None:
        shared = backend.namespace.asarray(projection, np.float32) @ part.directions
        residual = residual - shared.reshape(residual.shape)
    return inner(residual, residual), backend.to_host(part.fit.gradient(residual, ratio))


@dataclass(frozen=True)
class _SplitFit:
    workers: SplitShells
    of_nothing: float
    shared: bool

    def _sizes(self, token: str, model: Array) -> tuple[float, Array]:
        squares, projections = zip(*self.workers.on_each(_size, lambda _: (token, model)), strict=True)
        return sum(squares), np.sum(projections, axis=0, dtype=float)

    def misfit(self, model: Array) -> float:
        square, projection = self._sizes(uuid.uuid4().hex, model)
        return max(square - float(projection @ projection), 0) / 2

    def misfit_and_gradient(self, model: Array) -> tuple[float, Array]:
        token = uuid.uuid4().hex
        # The common curve belongs to all the records, so the workers first agree on its few coefficients.
        projection = self._sizes(token, model)[1] if self.shared else None
        squares, gradients = zip(*self.workers.on_each(_gradient, lambda _: (token, model, projection)), strict=True)
        return sum(squares) / 2, np.sum(gradients, axis=0)


class SplitProblem(ScatteringProblem):
    def fit(self, root_weights: Array, logarithmic: bool) -> Fit:
        whole = self.local_fit(root_weights, logarithmic)
        operator = self.operator()
        matrix = operator.matrix
        directions = whole.whiten.directions
        backend = matrix.shells.backend
        weights = root_weights * self.present
        shares = []
        for share in matrix.shells.shares:
            rows = share.records
            own = None
            if directions is not None:
                by_record = directions.reshape(-1, *self.data.shape)
                own = by_record[:, rows].reshape(len(directions), -1)
            portion = _Portion(
                matrix.ground,
                matrix.row_scale[rows],
                operator.present[rows],
                operator.smooth_windows,
                weights[rows],
                self.lines,
                own,
                whole.target[rows],
                logarithmic,
            )
            held = backend.cluster.hold(_WorkerFit, backend.worker_backend, share.held, portion, worker=share.worker)
            shares.append(replace(share, held=held))
        return _SplitFit(replace(matrix.shells, shares=shares), whole.of_nothing, directions is not None)
