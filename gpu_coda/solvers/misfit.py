"""The misfit of a model: its weighted residuals, with their smooth parts apart for the plain model's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.solvers.nuisance import Whitening
from gpu_coda.solvers.scaling import LEAST_RATIO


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

    def misfit_and_gradient(self, model: DeviceArray) -> tuple[float, DeviceArray]: ...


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

    def misfit(self, weighed: DeviceArray) -> float:
        """Half the sum of squares, given the smooth part times its precision."""
        return total(self.rough + (self.smooth * weighed).sum(axis=1)) / 2


Gradient = Callable[[DeviceArray], DeviceArray]
"""Of the misfit by the model, from the smooth part times its precision."""


class Comparison(Protocol):
    """Of models with some data."""

    @property
    def of_nothing(self) -> Parts:
        """Of a uniform medium."""

    def compare(self, model: DeviceArray | None) -> tuple[Parts, Gradient]:
        """None is the uniform medium."""


@dataclass(frozen=True)
class LocalComparison:
    """On one device."""

    namespace: Any
    operator: Operator
    whiten: Whitening
    basis: DeviceArray
    target: DeviceArray
    """The data, whitened."""
    logarithmic: bool

    @cached_property
    def of_nothing(self) -> Parts:
        return self._split(-self.target)[0]

    def _curves(self, smooth: DeviceArray) -> DeviceArray:
        return (smooth.astype(np.float32)[:, None] @ self.basis)[:, 0]

    def _split(self, residuals: DeviceArray) -> tuple[Parts, DeviceArray]:
        smooth = (self.basis @ residuals[..., None])[..., 0]
        rest = residuals - self._curves(smooth)
        return Parts(smooth, (rest * rest).sum(axis=1)), rest

    def compare(self, model: DeviceArray | None) -> tuple[Parts, Gradient]:
        predicted = 0 * self.target if model is None else self.operator.forward(model)
        ratio = 1
        if self.logarithmic:
            predicted = self.namespace.maximum(predicted, LEAST_RATIO - 1)
            ratio = 1 + predicted
            predicted = self.namespace.log1p(predicted)
        parts, rest = self._split(self.whiten(predicted) - self.target)

        def gradient(weighed: DeviceArray) -> DeviceArray:
            return self.operator.adjoint(self.whiten.adjoint(rest + self._curves(weighed)) / ratio)

        return parts, gradient


@dataclass(frozen=True)
class Fit:
    """Half the squared misfit of a model, weighted and free of the nuisance terms."""

    comparison: Comparison
    weigh: Callable[[DeviceArray], DeviceArray] = lambda smooth: smooth

    @cached_property
    def of_nothing(self) -> float:
        """The misfit without an image."""
        parts = self.comparison.of_nothing
        return parts.misfit(self.weigh(parts.smooth))

    def misfit(self, model: DeviceArray) -> float:
        parts, _ = self.comparison.compare(model)
        return parts.misfit(self.weigh(parts.smooth))

    def misfit_and_gradient(self, model: DeviceArray) -> tuple[float, DeviceArray]:
        parts, gradient = self.comparison.compare(model)
        weighed = self.weigh(parts.smooth)
        return parts.misfit(weighed), gradient(weighed)
