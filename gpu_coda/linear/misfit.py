"""The misfit of a model: its weighted residuals, with their smooth parts apart for the plain model's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_coda.appraisal.scaling import LEAST_RATIO
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.linear.fusing import fused
from gpu_coda.linear.nuisance import Whitening


class Operator(Protocol):
    """Linear. It takes and gives float32 arrays on the backend's device."""

    def forward(self, model: DeviceArray) -> DeviceArray: ...

    def adjoint(self, data: DeviceArray) -> DeviceArray: ...

    def select(self, records: Array) -> "Operator": ...


class Misfit(Protocol):
    """Half a sum of squares, as a function of the model."""

    @property
    def of_nothing(self) -> float:
        """Without an image."""

    def misfit_and_gradient(self, model: DeviceArray | None) -> tuple[float, DeviceArray]:
        """None is the uniform medium."""


def total(values: DeviceArray) -> float:
    """In double precision. Converting first spares CuPy the compiling of a reduction."""
    return float(values.astype(np.float64, copy=False).sum())


def inner(first: DeviceArray, second: DeviceArray) -> float:
    return total(first * second)


class Parts(NamedTuple):
    """Of the weighted residuals, predicted less observed."""

    smooth: DeviceArray
    """(records, coordinates); see plain_model.Coordinates."""
    rough: DeviceArray
    """For each record, the sum of the squares of the rest."""

    def misfit(self, namespace: Any, weighed: DeviceArray) -> float:
        """Half the sum of squares, given the smooth part times its precision."""
        return total(fused(namespace, _squares, weighed.shape[1])(self.smooth, weighed, self.rough[:, None])) / 2


def _squares(namespace: Any, count: int, smooth: DeviceArray, weighed: DeviceArray, rough: DeviceArray) -> DeviceArray:
    return (smooth * weighed + rough / count).astype(np.float64)


Gradient = Callable[[DeviceArray], DeviceArray]
"""Of the misfit by the model, from the smooth part times its precision."""


class Comparison(Protocol):
    """Of models with some data."""

    @property
    def of_nothing(self) -> Parts:
        """Of a uniform medium."""

    def compare(self, model: DeviceArray | None) -> tuple[Parts, Gradient]:
        """None is the uniform medium."""


class Weighting(NamedTuple):
    """Some records' data, and how a `Comparison` weighs them. Arrays are on the host."""

    data: Array
    """As they are fitted, with zeros for gaps."""
    root_weights: Array
    basis: Array
    """See plain_model.Coordinates."""
    lines: bool
    logarithmic: bool

    def select(self, records: Array) -> "Weighting":
        return self._replace(
            data=self.data[records], root_weights=self.root_weights[records], basis=self.basis[records]
        )


class LocalComparison:
    """On one device."""

    def __init__(self, namespace: Any, operator: Operator, weighting: Weighting) -> None:
        whiten = Whitening(weighting.root_weights, weighting.lines)
        upload = partial(namespace.asarray, dtype=np.float32)
        self.namespace = namespace
        self._operator = operator
        self._root_weights = upload(weighting.root_weights)
        self._target = upload(whiten(weighting.data))
        self._basis = upload(weighting.basis)
        self._lines = len(whiten.lines)
        self._lines_and_basis = upload(np.concatenate([*(line[:, None] for line in whiten.lines), weighting.basis], 1))
        self._residuals = fused(namespace, _residuals, weighting.logarithmic)

    @cached_property
    def of_nothing(self) -> Parts:
        return self.compare(None)[0]

    def compare(self, model: DeviceArray | None) -> tuple[Parts, Gradient]:
        predicted = 0 * self._target if model is None else self._operator.forward(model)
        residuals, slopes = self._residuals(predicted, self._root_weights, self._target)
        sizes = (self._lines_and_basis @ residuals[..., None])[..., 0]
        rest = residuals - (sizes[:, None] @ self._lines_and_basis)[:, 0]

        def gradient(weighed: DeviceArray) -> DeviceArray:
            curves = (weighed.astype(np.float32, copy=False)[:, None] @ self._basis)[:, 0]
            return self._operator.adjoint(fused(self.namespace, _sent_back)(rest, curves, slopes))

        return Parts(sizes[:, self._lines :], (rest[:, None] @ rest[..., None])[:, 0, 0]), gradient


def _residuals(
    namespace: Any, logarithmic: bool, predicted: DeviceArray, root_weights: DeviceArray, target: DeviceArray
) -> tuple[DeviceArray, DeviceArray]:
    """Weighted; and their derivatives by the prediction."""
    if not logarithmic:
        return root_weights * predicted - target, 1 * root_weights
    predicted = namespace.maximum(predicted, LEAST_RATIO - 1)
    return root_weights * namespace.log1p(predicted) - target, root_weights / (1 + predicted)


def _sent_back(namespace: Any, rest: DeviceArray, curves: DeviceArray, slopes: DeviceArray) -> DeviceArray:
    return (rest + curves) * slopes


@dataclass(frozen=True)
class Fit:
    """Half the squared misfit of a model, weighted and free of the nuisance terms."""

    namespace: Any
    comparison: Comparison
    weigh: Callable[[DeviceArray], DeviceArray] = lambda smooth: smooth

    @cached_property
    def of_nothing(self) -> float:
        """The misfit without an image."""
        parts = self.comparison.of_nothing
        return parts.misfit(self.namespace, self.weigh(parts.smooth))

    def misfit(self, model: DeviceArray) -> float:
        parts, _ = self.comparison.compare(model)
        return parts.misfit(self.namespace, self.weigh(parts.smooth))

    def misfit_and_gradient(self, model: DeviceArray | None) -> tuple[float, DeviceArray]:
        parts, gradient = self.comparison.compare(model)
        weighed = self.weigh(parts.smooth)
        return parts.misfit(self.namespace, weighed), gradient(weighed)
