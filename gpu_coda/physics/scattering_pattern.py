"""How a von Kármán medium turns a scalar wave.

With correlation length a, order κ and wavenumber k, the energy scattered through an angle ψ is
∝ (1 + 4 a² k² sin²(ψ/2))^-(κ + 3/2). The larger a k is, the more of it goes forward.
"""

from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array

ISOTROPIC_SIZE = 0.03
"""A medium with a k below this scatters evenly, to 1%."""


@dataclass(frozen=True)
class VonKarman:
    """`size` is a k, the correlation length in radians of the wave. `order` is κ."""

    size: float
    order: float = 0.5

    @classmethod
    def with_mean_cosine(cls, mean_cosine: float) -> "VonKarman | None":
        """Of the usual order. None stands for isotropic scattering."""
        from scipy.optimize import brentq

        if mean_cosine <= cls(ISOTROPIC_SIZE).mean_cosine:
            return None
        return cls(brentq(lambda size: cls(size).mean_cosine - mean_cosine, ISOTROPIC_SIZE, 100, rtol=1e-5))

    @property
    def power(self) -> float:
        return self.order + 0.5

    @property
    def span(self) -> float:
        """1 - X^-(κ + 1/2), with X = 1 + 4 a² k²."""
        return 1 - (1 + 4 * self.size**2) ** -self.power

    def cosine(self, share: Array) -> Array:
        """cos ψ of the cone that holds this share of the scattered energy."""
        stretch = (1 - share * self.span) ** (-1 / self.power)
        return np.maximum(1 - (stretch - 1) / (2 * self.size**2), -1)

    @property
    def mean_cosine(self) -> float:
        """Isotropic scattering with g (1 - this) diffuses alike."""
        shares = (np.arange(20_000) + 0.5) / 20_000
        return float(self.cosine(shares).mean())
