"""Where a body scatters so strongly that its absorption cannot be measured.

Energy diffuses in such a body, and decays both by absorption and by leaking out. The leak depends on the body's
thickness and its edges, which the smooth modes cannot draw. The fit makes up for that with false absorption.
"""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.forward import Simulation
from gpu_coda.envelopes.medium_blocks import SCATTERING

_THINNEST = 0.4
"""In correlation lengths: about the least that the modes can draw."""


def opacity(simulation: Simulation, coefficients: Array) -> Array:
    """Over (depth, y, x) of the cells: how many mean free paths a nearby body adds across that thickness."""
    from scipy.ndimage import gaussian_filter, maximum_filter

    basis = simulation.basis
    layered_per_km = np.exp(simulation.profiles(coefficients)[SCATTERING])[:, None, None]
    excess_per_km = simulation.fields(coefficients).scattering_per_km - layered_per_km
    thinnest_km = _THINNEST * basis.length_km
    cells = thinnest_km / basis.grid.block_km[::-1]
    nearby_per_km = gaussian_filter(maximum_filter(excess_per_km, 2 * np.round(cells).astype(int) + 1), cells / 2)
    return np.maximum(nearby_per_km, 0) * thinnest_km
