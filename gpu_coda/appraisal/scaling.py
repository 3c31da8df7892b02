"""From a model, which is zero in the reference medium, to the values of a quantity."""

from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid

LEAST_RATIO = 0.02
"""Of a value to its mean, before a logarithm is taken."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """value = reference + scale × model, or if `logarithmic`, value = reference × exp(model).

    `reference` is a number, or an array with one for each depth.
    """

    reference: float | Array = 1.0
    scale: float = 1.0
    logarithmic: bool = False

    @property
    def _reference_by_block(self) -> float | Array:
        return np.reshape(self.reference, (-1, 1, 1)) if np.ndim(self.reference) else self.reference

    def values_of(self, model: Array) -> Array:
        """Both are over (depth, y, x)."""
        if self.logarithmic:
            return self._reference_by_block * np.exp(model)
        return self._reference_by_block + self.scale * model

    def model_of(self, values: Array) -> Array:
        """The inverse of `values_of`."""
        if self.logarithmic:
            return np.log(values / self._reference_by_block)
        return (values - self._reference_by_block) / self.scale

    def model_of_ratio(self, ratio: Array) -> Array:
        """The model of a body that is `ratio` times the medium round it."""
        return np.log(np.maximum(ratio, LEAST_RATIO)) if self.logarithmic else ratio - 1


def model_shape(grid: Grid, quantities: int) -> tuple[int, ...]:
    """(depth, y, x) for one quantity, and (quantities, depth, y, x) for several."""
    return grid.shape if quantities == 1 else (quantities, *grid.shape)
