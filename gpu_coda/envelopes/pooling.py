"""Two independent halves of the particles, pooled over successive steps.

The derivatives by scattering are far noisier than the energies, and from the same particles their noise is correlated
with the residuals'. With halves 1 and 2, (J1ᵀ W r2 + J2ᵀ W r1) / 2 is a gradient without that bias. Their difference
is also a draw of the noise that is left in their mean.
"""

from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.forward import Simulated, Simulation

_REACH = 0.3  # the rms change of the logarithms over which a linearisation loses its worth


class Pool(NamedTuple):
    """The mean of the halves, as in `Simulated`; and half of their difference."""

    log_energies: Array
    variance: Array
    jacobian: DeviceArray
    log_energy_noise: Array
    jacobian_noise: DeviceArray
    particles: Array
    """What each window is worth."""

    @classmethod
    def of(cls, first: Simulated, second: Simulated, particles: int) -> Self:
        """Their Jacobians are overwritten."""
        assert first.jacobian is not None and second.jacobian is not None
        noise, mean = first.jacobian, second.jacobian
        noise -= mean
        noise *= 0.5
        mean += noise
        variance = (first.variance + second.variance) / 4
        difference = np.nan_to_num(first.log_energies - second.log_energies) / 2
        log_energies = (first.log_energies + second.log_energies) / 2
        return cls(log_energies, variance, mean, difference, noise, particles * np.isfinite(variance))

    @property
    def simulated(self) -> Simulated:
        return Simulated(self.log_energies, self.variance, self.jacobian)

    def moved(self, simulation: Simulation, step: Array) -> Self:
        """To another medium, to first order."""
        return self._replace(
            log_energies=self.log_energies + simulation.change(self.jacobian, step),
            log_energy_noise=self.log_energy_noise + simulation.change(self.jacobian_noise, step),
            particles=self.particles * np.exp(-((simulation.basis.rms(step) / _REACH) ** 2)),
        )

    def joined(self, earlier: Self, simulation: Simulation) -> Self:
        """The mean of both, by their worth. A window that this one lacks is dropped. Its Jacobians are overwritten."""
        present = self.particles > 0
        particles = present * (self.particles + earlier.particles)
        earlier_share = present * earlier.particles / np.maximum(particles, 1)
        own_share = simulation.backend.namespace.asarray(1 - earlier_share[..., None], np.float32)
        for own, theirs in ((self.jacobian, earlier.jacobian), (self.jacobian_noise, earlier.jacobian_noise)):
            own -= theirs
            own *= own_share
            own += theirs
        variance = (1 - earlier_share) ** 2 * self.variance
        variance += earlier_share**2 * np.where(earlier_share > 0, earlier.variance, 0)
        return self._replace(
            log_energies=self.log_energies + earlier_share * np.nan_to_num(earlier.log_energies - self.log_energies),
            log_energy_noise=self.log_energy_noise + earlier_share * (earlier.log_energy_noise - self.log_energy_noise),
            variance=variance,
            particles=particles,
        )
