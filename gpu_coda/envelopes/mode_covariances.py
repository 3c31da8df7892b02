"""The covariance of the modes' coefficients in a Matérn field. A fit asks for hundreds, so a device makes them."""

from functools import cached_property, lru_cache

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.basis import Basis, matern

_KEPT_CORRELATIONS = 6


class ModeCovariances:
    def __init__(self, backend: Backend, basis: Basis) -> None:
        self.backend, self.basis = backend, basis
        self._correlations = lru_cache(_KEPT_CORRELATIONS)(_Correlations(backend, basis))

    def of(self, across_km: float, down_km: float, deviations: Array | float = 1.0) -> Array:
        """With these correlation lengths, and standard deviations by group."""
        correlations = self._correlations(float(f"{across_km:.6g}"), float(f"{down_km:.6g}"))
        analysis = self.backend.namespace.asarray(np.reshape(deviations, (-1, 1)), np.float32) * self._analysis
        covariance = analysis.T @ (correlations @ analysis)
        symmetric = self.backend.to_host((covariance + covariance.T) / 2).astype(float)
        # The floor is far above float32's rounding, and keeps it positive definite.
        symmetric[np.diag_indices_from(symmetric)] += 1e-3 * np.max(deviations) ** 2
        return symmetric

    @cached_property
    def of_cover(self) -> Array:
        """Of a field of unit variance in the cover alone."""
        return self.of(self.basis.length_km, self.basis.length_km, self.basis.modes.covers)

    @cached_property
    def _analysis(self) -> DeviceArray:
        return self.backend.namespace.asarray(self.basis.modes.analysis, np.float32)


class _Correlations:
    """Between the groups, for two lengths."""

    def __init__(self, backend: Backend, basis: Basis) -> None:
        self._namespace = backend.namespace
        east, north, down = (np.subtract.outer(own_km, own_km) ** 2 for own_km in basis.modes.centres_km.T)
        self._across_km2, self._down_km2 = (self._namespace.asarray(own, np.float32) for own in (east + north, down))

    def __call__(self, across_km: float, down_km: float) -> DeviceArray:
        squares = self._across_km2 / across_km**2 + self._down_km2 / down_km**2
        return matern(self._namespace.sqrt(squares), self._namespace)
