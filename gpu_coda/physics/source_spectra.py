"""From radiated S energy to moment, magnitude and stress drop. Speeds are those of S waves."""

import numpy as np

from gpu_coda.common.arrays import Array

_RADIUS_CONSTANT = 0.21  # Madariaga's (1976), for S waves


def usual_density_kg_m3(speed_km_s: Array) -> Array:
    """By Brocher's (2005) regression for the P speed, and his fit to the Nafe-Drake curve."""
    p_speed_km_s = np.polyval([-0.0251, 0.2683, -0.8206, 2.0947, 0.9409], np.minimum(speed_km_s, 4.5))
    return 1000 * np.polyval([0.000106, -0.0043, 0.0671, -0.4721, 1.6612, 0], np.maximum(p_speed_km_s, 1.5))


def log_moment_rate_n_m_hz(log_energy_j_hz: Array, speed_km_s: Array, density_kg_m3: Array) -> Array:
    """ln(f M(f)) of a double couple that radiates 4π f² M(f)² / (5 ρ v⁵) for each Hz, with both signs of f."""
    return (log_energy_j_hz + np.log(5 * density_kg_m3 * (1000 * speed_km_s) ** 5 / (4 * np.pi))) / 2


def spectral_shape(frequency_hz: Array, corner_hz: Array, fall_off: float, sharpness: float) -> Array:
    """M(f) / M0. The sharpness is 1 in Brune's (1970) model, and 2 in Boatwright's (1978)."""
    return (1 + (frequency_hz / corner_hz) ** (sharpness * fall_off)) ** (-1 / sharpness)


def moment_magnitude(log_moment_n_m: Array) -> Array:
    return (log_moment_n_m / np.log(10) - 9.1) / 1.5


def log_moment_n_m(magnitude: Array) -> Array:
    return (1.5 * magnitude + 9.1) * np.log(10)


def log_stress_drop_mpa(log_moment_n_m: Array | float, log_corner_hz: Array | float, speed_km_s: Array) -> Array:
    """7 M0 / (16 r³), of a circular crack."""
    log_radius_m = np.log(_RADIUS_CONSTANT * 1000 * speed_km_s) - log_corner_hz
    return log_moment_n_m + np.log(7 / 16 / 1e6) - 3 * log_radius_m
