"""Images as smooth random fields, so that damping their coefficients is all the regularisation needed."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.grid import Grid
from gpu_coda.linear.cells import Cells
from gpu_coda.linear.fusing import fused

_SHARPNESS = {"smooth": 1.0, "sparse": 8.0}
_WIDEST_SPREAD = {"smooth": 1.0, "sparse": 0.25}  # of the field; at 2.5 times these the model is 4 and 6
_MATERN_ORDER = 1.5
_KNEE = 2.0  # the model beyond which it is linear in the field


class PriorKind(NamedTuple):
    name: str
    length_km: float

    @property
    def widest_spread(self) -> float:
        return _WIDEST_SPREAD[self.name]

    @property
    def damping_step(self) -> float:
        """From one trial to the next. A sparse image changes quickly, as its bodies appear one by one."""
        return 2.0 if self.name == "smooth" else math.sqrt(2)


class Prior(ABC):
    """Turns a vector of coefficients of unit variance into a model.

    They make a Matérn field x of unit variance and of the kind's correlation length.
    The model is sinh(k x) / k. The larger k is, the heavier its tails: a few strong
    anomalies then cost less than many weak ones. Past a knee it goes on in a straight line, so that a
    large value costs its square. Were it to cost its logarithm, a block that the data hardly sense could take
    any value to explain one stray pulse. A bounded model bends toward -1 and never passes it.
    """

    size: int
    """The number of coefficients."""

    def __init__(self, namespace: Any, kind: PriorKind, bounded: bool) -> None:
        self.kind = kind
        self._namespace = namespace
        self._link = fused(namespace, _link, _SHARPNESS[kind.name], bounded)

    @abstractmethod
    def model_and_slope(self, coefficients: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The model, and what `pull_back` needs to know of it."""

    @abstractmethod
    def pull_back(self, gradient: DeviceArray, slope: DeviceArray) -> DeviceArray:
        """A gradient by the model, as one by the coefficients."""


def _link(
    namespace: Any, sharpness: float, bounded: bool, values: DeviceArray, scale: DeviceArray
) -> tuple[DeviceArray, DeviceArray]:
    """The model of the field `scale` × `values`, and its derivative by the values."""
    field = sharpness * scale * values
    knee = math.asinh(sharpness * _KNEE)
    curved = namespace.minimum(namespace.maximum(field, -knee), knee)
    slope = namespace.cosh(curved)
    model = (namespace.sinh(curved) + slope * (field - curved)) / sharpness
    if not bounded:
        return model, slope * scale
    below = namespace.expm1(namespace.minimum(model, 0))
    return namespace.maximum(model, 0) + below, slope * scale * (1 + below)


class GridPrior(Prior):
    """Its coefficients weigh cosine waves."""

    def __init__(self, namespace: Any, grid: Grid, kind: PriorKind, bounded: bool) -> None:
        super().__init__(namespace, kind, bounded)
        self.size = grid.size
        waves = [_cosines(count) for count in grid.shape]
        sides_km = grid.block_km[::-1]
        wavenumbers_per_km = [
            np.pi * np.arange(count) / (count * side_km) for count, side_km in zip(grid.shape, sides_km, strict=True)
        ]
        down, north, east = np.ix_(*wavenumbers_per_km)
        scaled = (down**2 + north**2 + east**2) * kind.length_km**2 / (2 * _MATERN_ORDER)
        spectrum = ((1 + scaled) ** -(_MATERN_ORDER + 1.5)).astype(np.float32)
        # Cosines pile up variance at the edges of the grid.
        self._scale = namespace.asarray(_along_axes([wave**2 for wave in waves], spectrum) ** -0.5)
        self._amplitudes = namespace.asarray(np.sqrt(spectrum).ravel())
        self._waves = [namespace.asarray(wave) for wave in waves]

    def field(self, coefficients: DeviceArray) -> DeviceArray:
        return self._scale * _along_axes(self._waves, self._amplitudes * coefficients)

    def spread(self, gradient: DeviceArray) -> DeviceArray:
        """Its product with the field's covariance."""
        return self.field(self.pull_back(gradient, self._scale))

    def model_and_slope(self, coefficients: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        return self._link(_along_axes(self._waves, self._amplitudes * coefficients), self._scale)

    def pull_back(self, gradient: DeviceArray, slope: DeviceArray) -> DeviceArray:
        return self._amplitudes * _along_axes([wave.T for wave in self._waves], slope * gradient).ravel()


def _cosines(count: int) -> Array:
    """(places, waves), and orthonormal."""
    waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)


def _along_axes(matrices: list[DeviceArray], image: DeviceArray) -> DeviceArray:
    """Each product moves its axis from first to last, so all three are plain ones."""
    for matrix in matrices:
        image = image.reshape(len(matrix), -1).T @ matrix.T
    return image.reshape(tuple(map(len, matrices)))


class CellField(NamedTuple):
    """A Matérn field at the centres of cells, on the device. Those inside the grid are independent of the rest."""

    inside_root: DeviceArray
    outside_root: DeviceArray
    """Of their covariances."""
    shares: DeviceArray
    """The spread of a cell's mean over that at its centre. A large cell averages many independent features."""

    @classmethod
    def of(cls, namespace: Any, cells: Cells, length_km: float) -> "CellField":
        from scipy.spatial.distance import cdist

        roots = []
        for centres_km in np.split(cells.centres_km, [cells.inside]):
            distances = np.minimum(math.sqrt(3) / length_km * cdist(centres_km, centres_km), 30)
            root = np.linalg.cholesky((1 + distances) * np.exp(-distances) + 1e-6 * np.eye(len(distances)))
            roots.append(root * (np.abs(root) > 1e-8))  # denormal numbers are slow
        feature_km3 = 32 * np.pi * (length_km / math.sqrt(3)) ** 3  # the integral of the correlation
        shares = np.sqrt(np.minimum(feature_km3 / cells.volumes_km3, 1))
        return cls(*(namespace.asarray(part, np.float32) for part in (*roots, shares)))


class CellPrior(Prior):
    """Without `inside`, the ground inside the grid is uniform."""

    def __init__(self, namespace: Any, field: CellField, kind: PriorKind, inside: bool) -> None:
        super().__init__(namespace, kind, bounded=True)
        self.size = len(field.shares)
        self._ones = namespace.ones(self.size, np.float32)
        self._field = field
        self._inside = inside

    def _mixed(self, inside_root: DeviceArray, outside_root: DeviceArray, values: DeviceArray) -> DeviceArray:
        inside, outside = values[: len(inside_root)], values[len(inside_root) :]
        inside = inside_root @ inside if self._inside else 0 * inside
        return self._namespace.concatenate([inside, outside_root @ outside])

    def model_and_slope(self, coefficients: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        model, slope = self._link(
            self._mixed(self._field.inside_root, self._field.outside_root, coefficients), self._ones
        )
        return model * self._field.shares, slope * self._field.shares

    def pull_back(self, gradient: DeviceArray, slope: DeviceArray) -> DeviceArray:
        return self._mixed(self._field.inside_root.T, self._field.outside_root.T, slope * gradient)
