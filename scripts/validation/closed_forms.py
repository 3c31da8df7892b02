"""Exact results for a uniform Poisson solid (Aki and Richards, Quantitative Seismology, chapters 4, 5 and 7)."""

import numpy as np

VP_OVER_VS = 3**0.5
RAYLEIGH_SPEED = (2 - 2 / 3**0.5) ** 0.5  # over Vs

# A Rayleigh wave's motion is a sum of amplitude * exp(-decay * wavenumber * depth), over its P and S parts.
_DECAYS = np.sqrt(1 - RAYLEIGH_SPEED**2 / np.array([3, 1]))
_S_PART = 1 - RAYLEIGH_SPEED**2 / 2
_HORIZONTAL = np.array([1, -_S_PART])
_VERTICAL = np.array([-_DECAYS[0], _S_PART / _DECAYS[1]])
_SQUARE = np.sum((np.outer(_HORIZONTAL, _HORIZONTAL) + np.outer(_VERTICAL, _VERTICAL)) / np.add.outer(_DECAYS, _DECAYS))

ELLIPTICITY = _HORIZONTAL.sum() / _VERTICAL.sum()  # horizontal over vertical motion at the surface
EXCITATION = _VERTICAL.sum() ** 2 / _SQUARE  # vertical motion² at the surface, over wavenumber * ∫ motion² d depth


def rayleigh_amplitude(hz, distance_km, vs_km_s):
    """Lamb's: the vertical motion at the surface from a vertical force there, times the density. Each end that is
    radial instead multiplies it by ELLIPTICITY."""
    speed_km_s = RAYLEIGH_SPEED * vs_km_s
    wavenumber = 2 * np.pi * hz / speed_km_s
    return EXCITATION * wavenumber / (4 * speed_km_s**2) * np.sqrt(2 / (np.pi * wavenumber * distance_km))


def body_amplitude(distance_km, speed_km_s):
    """The far motion in a whole space from a force along the wave's own motion, times the density."""
    return 1 / (4 * np.pi * speed_km_s**2 * distance_km)


def surface_response(wave, incidence):
    """The radial and vertical amplitude at the surface of a unit plane "P" or "SV" wave, `incidence` radians from the
    vertical. By reciprocity they multiply `body_amplitude` for a force at the surface."""
    slowness = np.sin(incidence) / (VP_OVER_VS if wave == "P" else 1)
    p_down, s_down = np.sqrt(np.array([1 / 3, 1]) - slowness**2 + 0j)
    bend = 1 - 2 * slowness**2
    rayleigh = bend**2 + 4 * slowness**2 * p_down * s_down
    if wave == "P":
        return np.abs(2 * VP_OVER_VS * p_down / rayleigh * np.array([2 * slowness * s_down, bend]))
    return np.abs(2 * s_down / rayleigh * np.array([bend, 2 * slowness * p_down]))
