"""Pooling the linearisations of successive steps, so that their particles add up.

The derivatives by scattering are far noisier than the energies. With those of one step alone, their noise
would pass for sensitivity, and the data would seem to fix more than they do.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.solvers.envelopes.forward import Simulated

_REACH = 0.3  # the rms change of the logarithms over which a linearisation loses its worth


class Pool(NamedTuple):
    """All but the rows are over (records, windows)."""

    rows: DeviceArray
    data: Array
    """What the rows are to predict from the coefficients."""
    variance: Array
    """Of the simulation. Infinite where there is no datum."""
    particles: Array
    """What each datum is worth."""

    @classmethod
    def of(cls, simulated: Simulated, coefficients: Array, particles: int) -> Self:
        design = simulated.design
        assert design
        data = simulated.residuals + design.of_medium(coefficients.ravel())
        return cls(design.rows, data, simulated.variance, particles * np.isfinite(simulated.variance))

    def aged(self, rms_change: float) -> Self:
        return self._replace(particles=self.particles * np.exp(-((rms_change / _REACH) ** 2)))

    def joined(self, earlier: Self, namespace: Any) -> Self:
        """The mean of both, by their worth. A datum that this one lacks is dropped. Its rows are overwritten."""
        present = self.particles > 0
        particles = present * (self.particles + earlier.particles)
        earlier_share = present * earlier.particles / np.maximum(particles, 1)
        rows = self.rows
        rows -= earlier.rows
        rows *= namespace.asarray(1 - earlier_share[..., None], np.float32)
        rows += earlier.rows
        data = self.data + earlier_share * (earlier.data - self.data)
        variance = (1 - earlier_share) ** 2 * self.variance
        variance += earlier_share**2 * np.where(earlier_share > 0, earlier.variance, 0)
        return type(self)(rows, data, variance, particles)
