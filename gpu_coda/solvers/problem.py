"""An imaging problem: data, and an operator that predicts them from a model on a grid.

Solvers see only this, so each is written once for every method and backend.
Data are (records, values of each), and a model is the departure from a uniform medium.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.grid import Grid
from gpu_coda.solvers.nuisance import Whitening
from gpu_coda.solvers.scaling import LEAST_RATIO, Scaling

_FOLDS = 5
_ENOUGH_HELD_OUT = 80  # events; more folds than reach this would only cost time


class Operator(Protocol):
    """Linear. It takes and gives float32 arrays on the backend's device."""

    def forward(self, model: DeviceArray) -> DeviceArray: ...

    def adjoint(self, data: DeviceArray) -> DeviceArray: ...

    def select(self, records: Array) -> "Operator": ...


class Split(NamedTuple):
    """The records of one fold."""

    fitted: Array
    held_out: Array


def inner(first: DeviceArray, second: DeviceArray) -> float:
    return float((first * second).sum(dtype=np.float64))


def relative_rms(misfits: Sequence[float], of_nothing: float) -> Array:
    """Squared misfits as rms ones, over that of a uniform medium."""
    return np.sqrt(np.array(misfits) / max(of_nothing, 1e-300))


class Fit(Protocol):
    """Half the squared misfit of a model, weighted and free of the nuisance terms."""

    @property
    def of_nothing(self) -> float:
        """The misfit of a uniform medium."""

    def misfit(self, model: DeviceArray) -> float: ...

    def misfit_and_gradient(self, model: DeviceArray) -> tuple[float, DeviceArray]: ...


@dataclass(frozen=True)
class LocalFit:
    """On one device."""

    namespace: Any
    operator: Operator
    whiten: Whitening
    target: DeviceArray
    logarithmic: bool

    @cached_property
    def of_nothing(self) -> float:
        return inner(self.target, self.target) / 2

    def residual(self, model: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """And what its derivative is to be divided by."""
        predicted = self.operator.forward(model)
        if not self.logarithmic:
            return self.whiten(predicted) - self.target, 1
        predicted = self.namespace.maximum(predicted, LEAST_RATIO - 1)
        return self.whiten(self.namespace.log1p(predicted)) - self.target, 1 + predicted

    def gradient(self, residual: DeviceArray, ratio: DeviceArray) -> DeviceArray:
        return self.operator.adjoint(self.whiten.adjoint(residual) / ratio)

    def misfit(self, model: DeviceArray) -> float:
        residual, _ = self.residual(model)
        return inner(residual, residual) / 2

    def misfit_and_gradient(self, model: DeviceArray) -> tuple[float, DeviceArray]:
        residual, ratio = self.residual(model)
        return inner(residual, residual) / 2, self.gradient(residual, ratio)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    backend: Backend
    grid: Grid
    operator: Callable[[], Any]
    """Gives the Operator, which is built on first use."""
    data: Array
    """NaN where there is no datum."""
    events: Array
    network_km: float
    """The rms distance of the sources and stations from their centre."""
    scalings: tuple[Scaling, ...] = (Scaling(),)
    """One for each quantity. The solvers here take one; the resolution tests take several."""
    weights: Array | None = None
    lines: bool = False
    shared: Array | None = None
    """With `lines`, the terms that the data cannot tell from structure; see Whitening."""
    bounded: bool = True
    """The model is a relative change of something positive, so it stays above -1."""
    logarithmic: bool = False
    """The data are a ratio less 1, and their noise is multiplicative."""
    least_outlier: float = 0.0
    """Scatter of less than this is never taken for a fault of the data."""

    def __len__(self) -> int:
        return len(self.data)

    @property
    def present(self) -> Array:
        return ~np.isnan(self.data)

    @property
    def feature_km(self) -> float:
        """A network tells apart features a fraction of its own size, whatever grid is drawn round it."""
        return max(min(np.diff(self.grid.limits_km).max() / 10, self.network_km / 2.5), self.grid.detail_km)

    def smoothing_choices_km(self) -> list[float]:
        """The second leaves blocks nearly independent, which is plain damped least squares."""
        return [self.feature_km, self.grid.detail_km / 4]

    def filled(self, logarithmic: bool) -> Array:
        """The data with zeros for NaN."""
        data = np.nan_to_num(self.data)
        return np.log1p(np.maximum(data, LEAST_RATIO - 1)) if logarithmic else data

    def upload(self, array: Array) -> DeviceArray:
        return self.backend.namespace.asarray(array, np.float32)

    def fit(self, root_weights: Array, logarithmic: bool) -> Fit:
        return self.local_fit(root_weights, logarithmic)

    def local_fit(self, root_weights: Array, logarithmic: bool) -> LocalFit:
        namespace = self.backend.namespace
        whiten = Whitening(namespace, root_weights * self.present, self.lines, self.shared)
        target = whiten(self.upload(self.filled(logarithmic)))
        return LocalFit(namespace, self.operator(), whiten, target, logarithmic)

    def select(self, records: Array) -> Self:
        return replace(
            self,
            operator=cache(lambda: self.operator().select(records)),
            data=self.data[records],
            events=self.events[records],
            weights=None if self.weights is None else self.weights[records],
            shared=None if self.shared is None else self.shared[:, records],
        )

    def with_data(self, data: Array) -> Self:
        return replace(self, data=data)

    def predict(self, model: Array) -> Array:
        return self.backend.to_host(self.operator().forward(self.upload(model))).astype(float)

    def send_back(self, data: Array) -> Array:
        """The adjoint of `predict`."""
        return self.backend.to_host(self.operator().adjoint(self.upload(data)))

    def sensitivity(self) -> Array:
        """How much all the data together sense each block."""
        return self.send_back(self.present)

    def first_step(self) -> Array:
        """Where any solver starts, before it makes a choice: the gradient of the misfit in a uniform medium."""
        uniform = self.upload(np.zeros(model_shape(self.grid, len(self.scalings))))
        _, gradient = self.fit(np.ones(1), self.logarithmic).misfit_and_gradient(uniform)
        return self.backend.to_host(gradient)

    def observed_and_predicted(self, model: Array) -> tuple[Array, Array]:
        """Two vectors, without the nuisance terms. Both are zero for a uniform medium's data."""
        observed = self.filled(self.logarithmic)
        predicted = self.with_data(self.predict(model)).filled(self.logarithmic)
        return self.detrended(observed).ravel(), self.detrended(predicted).ravel()

    def detrended(self, values: Array) -> Array:
        """Without the nuisance terms, and zero where there is no datum."""
        return Whitening(np, self.present.astype(float), self.lines, self.shared)(values)

    def hits(self) -> Array:
        """The number of records that sample each block."""
        return self.operator().hits()

    def scrambled(self, random: np.random.Generator) -> Array:
        """Data with the same noise and no structure."""
        scale = 1.0 if self.weights is None else np.sqrt(self.weights)  # a noisy record stays noisy
        return random.permutation(self.detrended(self.filled(False)) * scale) / scale

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        """What would have been measured in a model. `noise` comes from `scrambled`."""
        return self.predict(model) + (0 if noise is None else noise)

    def folds(self, seed: int) -> list[Split]:
        """Enough folds to choose a setting by. There are none for a single record."""
        if len(self) < 2:
            return []
        needed = fold_count(len(np.unique(self.events)))
        return split_events(self.events, _FOLDS, seed)[:needed]


def model_shape(grid: Grid, quantities: int) -> tuple[int, ...]:
    """(depth, y, x) for one quantity, and (quantities, depth, y, x) for several."""
    return grid.shape if quantities == 1 else (quantities, *grid.shape)


def deal_events(events: Array, count: int, seed: int) -> list[Array]:
    """The records, dealt into `count` groups by their `events`. With too few events, record by record."""
    labels = np.unique(events, return_inverse=True)[1]
    if labels.max() + 1 < count:
        labels = np.arange(len(events))
    dealt = np.random.default_rng(seed).permutation(labels.max() + 1)[labels] % count
    return [np.flatnonzero(dealt == group) for group in range(min(count, len(events)))]


def split_events(events: Array, count: int, seed: int) -> list[Split]:
    """Each group of `deal_events`, held out from the rest."""
    records = np.arange(len(events))
    return [Split(np.setdiff1d(records, group), group) for group in deal_events(events, count, seed)]


def fold_count(events: int) -> int:
    """How many folds a solver holds out, to choose its settings by."""
    return min(math.ceil(_FOLDS * _ENOUGH_HELD_OUT / events), _FOLDS)


def network_radius_km(sources_km: Array, stations_km: Array) -> float:
    """The rms distance of the sources and stations from their centre."""
    return float(np.sqrt(np.concatenate([sources_km, stations_km]).var(axis=0).sum()))
