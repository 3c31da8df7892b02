"""From the reverberation of neighbouring stations to the scattering near the surface that would cause it.

From clear ground, Gauss-Newton steps may not reach such a layer: it gains little until it is opaque enough to hold
energy past the direct window. On field data they can settle instead on a ring that traps energy round the stations.
"""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.forward import Survey
from gpu_coda.envelopes.media import Stage, matern
from gpu_coda.envelopes.opacity import THINNEST
from gpu_coda.envelopes.ringing import TIMES

_OVERSHOOT = 3.0  # the fit thins a layer that is too opaque, but may lose one that is not opaque enough
_LEAST_DELAY = 0.05  # of the direct window
_OWN_VARIANCE = 0.15  # of a station's ln delay, over that which it shares with its neighbours


def surface_layer(survey: Survey, shares: Array, layered: Array) -> Array:
    """The change of the coefficients of ln scattering that delays energy as the stations' shares do.

    Only what exceeds the network's typical delay is drawn, since the `layered` coefficients already stand for that.
    """
    media = survey.media
    grid = media.grid
    cells_km = grid.centres_km()
    delays_s = (shares @ TIMES + _LEAST_DELAY) * survey.delays_s[1]
    stations_km = media.stations_km[np.unique(survey.stations, return_index=True)[1]]
    typical, map_values = _kriged(
        stations_km[:, :2] / media.length_km, np.log(delays_s), cells_km[:, :2] / media.length_km
    )
    excess_s = np.maximum(np.exp(map_values) - np.exp(typical), 0)

    thickness_km = max(THINNEST * media.length_km, grid.block_km[2])
    below_km = np.maximum(cells_km[:, 2] - grid.surface_depth_km(cells_km[:, 0], cells_km[:, 1]), 0)
    # Diffusion up through a layer g(z) takes (3 / v) ∫ g z dz on average.
    top_per_km = survey.speed_km_s * excess_s / (1.5 * thickness_km**2)
    added_per_km = _OVERSHOOT * top_per_km * np.exp(-((below_km / thickness_km) ** 2))
    change = np.log1p(added_per_km / survey.fields(layered).scattering_per_km.ravel())

    shapes = media.shapes(Stage.VOLUME)
    weighted = shapes.T * (media.attention.ravel() / media.attention.mean()).astype(np.float32)
    damping = np.r_[1e-3, np.full(media.levels, 0.1), np.full(media.modes.shapes.shape[1], 3.0)]
    return np.linalg.solve(weighted @ shapes + np.diag(damping), weighted @ change)


def _kriged(positions: Array, values: Array, places: Array) -> tuple[float, Array]:
    """The mean of a smooth field through the values, and the field at the places. Both are in correlation lengths."""
    from scipy.spatial.distance import cdist

    covariance = matern(cdist(positions, positions)) + _OWN_VARIANCE * np.eye(len(values))
    mean = float(np.average(values, weights=np.linalg.solve(covariance, np.ones(len(values)))))
    return mean, mean + matern(cdist(places, positions)) @ np.linalg.solve(covariance, values - mean)
