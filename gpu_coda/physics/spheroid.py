"""The spheroid of points that scatter into one lapse time, with source and station at its foci.

A point is r1 from the source and r2 from the station, which are r apart. The path length is
L = r1 + r2 and the eccentricity ε = r / L.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.common.arrays import Array

THINNEST = 1e-6
"""The least 1 - ε². It keeps a weight above zero on the line from source to station."""

_quadrature = cache(np.polynomial.legendre.leggauss)


def shape_factor(eccentricity: ArrayLike) -> Array:
    """h(ε) = A / (I L⁴), which falls from 1/8 for a sphere to 0 for a needle.

    A = (π/2) L² [1 - ε² + √(1 - ε²) asin(ε) / ε] is the spheroid's area, and
    I = 8π atanh(ε) / (r L) is ∫ dV / (r1 r2)² for each unit of L.
    """
    eccentricity = np.clip(eccentricity, 1e-9, np.sqrt(1 - THINNEST))
    thinness = 1 - eccentricity**2
    area = eccentricity * thinness + np.sqrt(thinness) * np.arcsin(eccentricity)
    return area / (16 * np.arctanh(eccentricity))


def backprojection_weight(source_leg_km: Array, station_leg_km: Array, distance_km: Array) -> Array:
    """w = A / (I r1² r2²) = (L² / (r1 r2))² h(ε): a point's weight over the mean on its spheroid."""
    path_km = source_leg_km + station_leg_km
    return (path_km**2 / (source_leg_km * station_leg_km)) ** 2 * shape_factor(distance_km / path_km)


def pole_radius_km(block_km: Array) -> float:
    """The distance a at which 1 / a² is the mean of 1 / r² over a block, with r from its centre.

    Legs are never shorter than this, which keeps a block that holds a source or station finite.
    By the divergence theorem the volume integral is that of (r · n) / r² over the faces.
    """
    nodes, weights = _quadrature(48)
    integral_km = 0.0
    for axis in range(3):
        normal_km, first_km, second_km = np.roll(block_km, axis) / 2
        slant_km = np.hypot(normal_km, first_km * nodes)
        across = 2 * np.arctan(second_km / slant_km) / slant_km
        integral_km += 2 * normal_km * first_km * (weights @ across)
    return float(np.sqrt(np.prod(block_km) / integral_km))
