"""How far a survey reaches. The region that its coda samples is usually far larger than the image."""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.slowness import Medium


def reach_grid(sites_km: Array, medium: Medium, lapse_s: float, top_km: float, levels: int) -> Grid:
    """A coarse grid that holds every point that scatters between the sites within `lapse_s`."""
    centre_km = sites_km.mean(axis=0)
    radius_km = 0.0
    for _ in range(3):  # the deeper the waves go, the faster they are
        column_km = centre_km + np.linspace([0, 0, 0], [0, 0, radius_km], 16)
        radius_km = medium.speed_km_s(np.concatenate([sites_km, column_km])).max() * lapse_s / 2
    low_km, high_km = sites_km.min(axis=0) - radius_km, sites_km.max(axis=0) + radius_km
    depth_km = max(low_km[2], top_km), max(high_km[2], top_km + radius_km)
    return Grid((low_km[0], high_km[0]), (low_km[1], high_km[1]), depth_km, (96, 96, levels))


def network_radius_km(sources_km: Array, stations_km: Array) -> float:
    """The rms distance of the sources and stations from their centre."""
    return float(np.sqrt(np.concatenate([sources_km, stations_km]).var(axis=0).sum()))
