"""Pooling the simulations of successive steps, so that their particles add up.

The derivatives by scattering are far noisier than the energies. With those of one step alone, their noise
would pass for sensitivity, and the data would seem to fix more than they do.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.forward import Simulated

_REACH = 0.3  # the rms change of the logarithms over which a linearisation loses its worth


class Pool(NamedTuple):
    """As forward.Simulated."""

    log_energies: Array
    variance: Array
    rows: DeviceArray
    particles: Array
    """What each window is worth."""

    @classmethod
    def of(cls, simulated: Simulated, particles: int) -> Self:
        return cls(*simulated, particles * np.isfinite(simulated.variance))

    @property
    def simulated(self) -> Simulated:
        return Simulated(self.log_energies, self.variance, self.rows)

    def moved(self, change: Array, rms_step: float) -> Self:
        """To another medium, given the linearised change of ln E and the size of the step."""
        particles = self.particles * np.exp(-((rms_step / _REACH) ** 2))
        return self._replace(log_energies=self.log_energies + change, particles=particles)

    def joined(self, earlier: Self, namespace: Any) -> Self:
        """The mean of both, by their worth. A window that this one lacks is dropped. Its rows are overwritten."""
        present = self.particles > 0
        particles = present * (self.particles + earlier.particles)
        earlier_share = present * earlier.particles / np.maximum(particles, 1)
        rows = self.rows
        rows -= earlier.rows
        rows *= namespace.asarray(1 - earlier_share[..., None], np.float32)
        rows += earlier.rows
        log_energies = self.log_energies + earlier_share * np.nan_to_num(earlier.log_energies - self.log_energies)
        variance = (1 - earlier_share) ** 2 * self.variance
        variance += earlier_share**2 * np.where(earlier_share > 0, earlier.variance, 0)
        return type(self)(log_energies, variance, rows, particles)
