"""Folds whose models are cells, inside the grid and out. The cells are so few that their normal equations are stored.

A step of the search then costs the same for any number of blocks and of records. The data are taken as linear in the
model, and each record is reduced to as many curves as the cells can shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.inference.cross_validation import Split
from gpu_coda.linear.cells import CellMatrix
from gpu_coda.linear.folds import on_cores
from gpu_coda.linear.misfit import Parts, inner, total
from gpu_coda.linear.plain_model import Coordinates
from gpu_coda.linear.prior import CellField, CellPrior, Prior, PriorKind
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.terms import Terms

_MOST_CURVES = 16
_BATCH_RECORDS = 200
_NORMAL_MATRICES = 22  # held at once
_KEPT_BYTES = 250_000_000  # rows past these are worked out again when they are needed


@dataclass(frozen=True)
class NormalFit:
    """The misfit of_nothing - pull · m + m · normal · m / 2."""

    normal: DeviceArray
    pull: DeviceArray
    of_nothing: float

    def misfit_and_gradient(self, model: DeviceArray | None) -> tuple[float, DeviceArray]:
        if model is None:
            return self.of_nothing, -self.pull
        gradient = self.normal @ model - self.pull
        return self.of_nothing + inner(model, gradient - self.pull) / 2, gradient


class _Rows(NamedTuple):
    """(records, curves, cells), for the curves that the plain model's terms act on and for the rest."""

    smooth: DeviceArray
    rough: DeviceArray


class _Batch(NamedTuple):
    """Whole events that one fold holds out."""

    fold: int
    records: Array
    curves: DeviceArray
    """(records, curves, windows): orthonormal, for weighted data."""
    rough_data: DeviceArray
    rows: _Rows | None


class CellFolds:
    def __init__(self, problem: Problem, matrix: CellMatrix, splits: Sequence[Split], robust: bool) -> None:
        self._problem = problem
        self._matrix = matrix
        self._splits = splits
        self._namespace = problem.backend.namespace
        self._coordinates = problem.terms(robust).coordinates
        self._of_nothing = problem.whole_comparison(robust).of_nothing
        self._fields: dict[float, CellField] = {}
        self._cells = len(matrix.cells.centres_km)
        self.reaches_outside = matrix.cells.inside < self._cells
        volumes_km3 = matrix.cells.volumes_km3 * (np.arange(self._cells) < matrix.cells.inside)
        self.volumes = volumes_km3 / volumes_km3.sum()
        groups = [(fold, some) for fold, split in enumerate(splits) for some in _by_events(problem, split.held_out)]
        sizes_bytes = np.cumsum([4 * _MOST_CURVES * self._cells * len(records) for _, records in groups])
        jobs = zip(groups, sizes_bytes <= _KEPT_BYTES, strict=True)
        self._data = problem.filled(problem.logarithmic)
        self._batches = list(on_cores(problem.backend, lambda job: self._batch(*job[0], keep=job[1]), jobs))

    def _batch(self, fold: int, records: Array, keep: bool) -> _Batch:
        smooth = self._coordinates.count
        root_weights = self._coordinates.root_weights[records]
        count = int(np.clip(root_weights.shape[1] - 2, smooth + 1, _MOST_CURVES))
        wide = Coordinates(root_weights, self._problem.lines, count)
        wide.basis[:, :smooth] = self._coordinates.basis[records]
        upload = self._problem.upload
        batch = _Batch(fold, records, upload(wide.basis), upload(wide.of(self._data[records])[:, smooth:]), None)
        return batch._replace(rows=self._rows(batch)) if keep else batch

    def _rows(self, batch: _Batch) -> _Rows:
        if batch.rows is not None:
            return batch.rows
        root_weights = self._problem.upload(self._coordinates.root_weights[batch.records])
        on_shells = self._problem.operator().on_shells(batch.records, batch.curves * root_weights[:, None])
        rows = self._matrix.projected(batch.records, on_shells)
        parts = rows[:, : self._coordinates.count], rows[:, self._coordinates.count :]
        return _Rows(*map(self._namespace.ascontiguousarray, parts))

    def prior(self, kind: PriorKind, inside: bool) -> Prior:
        if kind.length_km not in self._fields:
            self._fields[kind.length_km] = CellField.of(self._namespace, self._matrix.cells, kind.length_km)
        return CellPrior(self._namespace, self._fields[kind.length_km], kind, inside)

    def _of_fold(self, fold: int) -> Iterator[_Batch]:
        return (batch for batch in self._batches if batch.fold == fold)

    @cached_property
    def _rough_sums(self) -> list[tuple[DeviceArray, DeviceArray]]:
        """The normal matrix and the pull of each fold's held-out records. No term changes them."""

        def sums(fold: int) -> tuple[DeviceArray, DeviceArray]:
            normal = pull = 0
            for batch in self._of_fold(fold):
                rows = self._rows(batch).rough.reshape(-1, self._cells)
                normal = normal + rows.T @ rows
                pull = pull + batch.rough_data.ravel() @ rows
            return normal, pull

        return list(on_cores(self._problem.backend, sums, range(len(self._splits))))

    def fits(self, terms: Terms) -> list[NormalFit]:
        def sums(fold: int) -> tuple[DeviceArray, DeviceArray]:
            normal, coupling = self._rough_sums[fold][0], 0
            for batch in self._of_fold(fold):
                own_normal, own_coupling = terms.products(batch.records, self._rows(batch).smooth)
                normal = normal + own_normal
                coupling = coupling + own_coupling
            return normal, coupling

        folds = range(len(self._splits))
        normals, couplings = zip(*on_cores(self._problem.backend, sums, folds), strict=True)
        whole_normal, whole_coupling = sum(normals), sum(couplings)
        fold_terms = [terms.without(split.held_out) for split in self._splits]
        weighed = [own.weigh_fitted(self._of_nothing.smooth) for own in fold_terms]
        smooth_pulls = self._smooth_adjoint(weighed)
        rough_pull = sum(pull for _, pull in self._rough_sums)

        def fit(fold: int) -> NormalFit:
            normal = whole_normal - normals[fold] - fold_terms[fold].taken_up(whole_coupling - couplings[fold])
            rough = self._of_nothing.rough[self._namespace.asarray(self._splits[fold].fitted)]
            of_nothing = (total(rough) + inner(self._of_nothing.smooth, weighed[fold])) / 2
            return NormalFit(normal, rough_pull - self._rough_sums[fold][1] - smooth_pulls[fold], of_nothing)

        return list(on_cores(self._problem.backend, fit, folds))

    def _smooth_adjoint(self, vectors: Sequence[DeviceArray]) -> DeviceArray:
        stacked = self._namespace.concatenate([vector.astype(np.float32)[None] for vector in vectors])
        return sum(
            stacked[:, self._namespace.asarray(batch.records)].reshape(len(vectors), -1)
            @ self._rows(batch).smooth.reshape(-1, self._cells)
            for batch in self._batches
        )

    def compare(self, models: Sequence[DeviceArray]) -> list[Parts]:
        namespace = self._namespace
        stacked = namespace.concatenate([model[None] for model in models])
        smooth = namespace.zeros((len(models), *self._of_nothing.smooth.shape), np.float32)
        rough = namespace.zeros(len(self._problem), np.float32)

        def fill(batch: _Batch) -> None:
            rows = self._rows(batch)
            records = namespace.asarray(batch.records)
            products = rows.smooth.reshape(-1, self._cells) @ stacked.T
            smooth[:, records] = products.T.reshape(len(models), len(records), -1)
            predicted = (rows.rough.reshape(-1, self._cells) @ stacked[batch.fold]).reshape(len(records), -1)
            rough[records] = (predicted * (predicted - 2 * batch.rough_data)).sum(axis=1)

        list(on_cores(self._problem.backend, fill, self._batches))
        rough = self._of_nothing.rough + rough
        return [Parts(self._of_nothing.smooth + smooth[fold], rough) for fold in range(len(models))]

    def predict(self, model: DeviceArray, inside: bool = True) -> Array:
        first = 0 if inside else self._matrix.cells.inside
        weighted = np.zeros(self._data.shape)
        for batch in self._batches:
            sizes = self._namespace.concatenate([part[..., first:] @ model[first:] for part in self._rows(batch)], 1)
            weighted[batch.records] = self._problem.backend.to_host(sizes[:, None] @ batch.curves)[:, 0]
        root_weights = self._coordinates.root_weights
        return np.divide(weighted, root_weights, out=weighted, where=root_weights > 0)


def cell_folds_bytes(records: int, cells: int) -> int:
    """At the peak, all on the backend's device."""
    row_bytes = 4 * _MOST_CURVES * cells
    at_work_bytes = 5 * row_bytes * min(records, _BATCH_RECORDS) + 4 * _NORMAL_MATRICES * cells**2
    return min(row_bytes * records, _KEPT_BYTES) + at_work_bytes


def _by_events(problem: Problem, records: Array) -> list[Array]:
    """In batches that split no event, as its terms tie its records together."""
    records = records[np.argsort(problem.events[records], kind="stable")]
    events = problem.events[records]
    cuts = np.linspace(0, len(records), len(records) // _BATCH_RECORDS + 2)[1:-1].astype(int)
    return [some for some in np.split(records, np.unique(np.searchsorted(events, events[cuts]))) if len(some)]
