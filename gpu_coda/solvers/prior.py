"""Images as smooth random fields, so that damping their coefficients is all the regularisation needed."""

import math
from typing import Any

import numpy as np

from gpu_coda.common.arrays import DeviceArray
from gpu_coda.earth.grid import Grid
from gpu_coda.solvers.scaling import LEAST_RATIO

_SHARPNESS = {"smooth": 1.0, "sparse": 8.0}
_WIDEST_SPREAD = {"smooth": 1.0, "sparse": 0.25}  # of the field; at 2.5 times these the model is 4 and 6
_MATERN_ORDER = 1.5
_KNEE = 2.0  # the model beyond which it is linear in the field


class Prior:
    """Turns coefficients of unit variance into a model.

    They weigh cosine waves to make a Matérn field x of unit variance and correlation length
    `smoothing_km`. The model is sinh(k x) / k. The larger k is, the heavier its tails: a few strong
    anomalies then cost less than many weak ones. Past a knee it goes on in a straight line, so that a
    large value costs its square. Were it to cost its logarithm, a block that the data hardly sense could take
    any value to explain one stray pulse. A bounded model bends toward -1 and never passes it.
    """

    def __init__(self, namespace: Any, grid: Grid, smoothing_km: float, kind: str, bounded: bool) -> None:
        from scipy.fft import dct

        self._namespace = namespace
        self._sharpness = _SHARPNESS[kind]
        self._bounded = bounded
        self.widest_spread = _WIDEST_SPREAD[kind]
        waves = [dct(np.eye(count), norm="ortho", axis=0).T.astype(np.float32) for count in grid.shape]
        sides_km = grid.block_km[::-1]
        wavenumbers_per_km = [
            np.pi * np.arange(count) / (count * side_km) for count, side_km in zip(grid.shape, sides_km, strict=True)
        ]
        down, north, east = np.ix_(*wavenumbers_per_km)
        scaled = (down**2 + north**2 + east**2) * smoothing_km**2 / (2 * _MATERN_ORDER)
        spectrum = ((1 + scaled) ** -(_MATERN_ORDER + 1.5)).astype(np.float32)
        # Cosines pile up variance at the edges of the grid.
        self._scale = namespace.asarray(_along_axes([wave**2 for wave in waves], spectrum) ** -0.5)
        self._amplitudes = namespace.asarray(np.sqrt(spectrum))
        self._waves = [namespace.asarray(wave) for wave in waves]

    def field(self, coefficients: DeviceArray) -> DeviceArray:
        return self._scale * _along_axes(self._waves, self._amplitudes * coefficients)

    def model_and_slope(self, coefficients: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The model, and its derivative by the field in each block."""
        namespace = self._namespace
        field = self._sharpness * self.field(coefficients)
        knee = math.asinh(self._sharpness * _KNEE)
        curved = namespace.minimum(namespace.maximum(field, -knee), knee)
        slope = namespace.cosh(curved)
        model = (namespace.sinh(curved) + slope * (field - curved)) / self._sharpness
        if not self._bounded:
            return model, slope
        below = namespace.expm1(namespace.minimum(model, 0))
        return namespace.maximum(model, 0) + below, slope * (1 + below)

    def contrast(self, model: DeviceArray) -> float:
        """How far a model is from uniform: its mean size, in logarithms if it is bounded."""
        namespace = self._namespace
        departures = namespace.log1p(namespace.maximum(model, LEAST_RATIO - 1)) if self._bounded else model
        return float(namespace.abs(departures).sum(dtype=np.float64)) / departures.size

    def pull_back(self, gradient: DeviceArray, slope: DeviceArray) -> DeviceArray:
        """A gradient by the model, as one by the coefficients."""
        return self._amplitudes * _along_axes([wave.T for wave in self._waves], self._scale * slope * gradient)


def _along_axes(matrices: list[DeviceArray], image: DeviceArray) -> DeviceArray:
    down, north, east = matrices
    planes = north @ (image @ east.T)
    return (down @ planes.reshape(len(planes), -1)).reshape(image.shape)
